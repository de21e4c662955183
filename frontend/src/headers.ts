/** The list syntax that `Server-Timing`, `Link` and `WWW-Authenticate` share: `item;name=value;name="value", item`. */

/** Splits at a separator, except inside "quotes" or <angle brackets>. */
export function splitUnquoted(text: string, separator: "," | ";"): string[] {
  const part = new RegExp(`(?:"(?:[^"\\\\]|\\\\.)*"|<[^>]*>|[^${separator}])+`, "g");
  return (text.match(part) ?? []).map((item) => item.trim());
}

export function parseParameters(parameters: string[]): Map<string, string> {
  return new Map(
    parameters.map((parameter) => {
      const [name = "", ...rest] = parameter.split("=");
      const value = rest.join("=").trim();
      return [name.trim().toLowerCase(), value.startsWith('"') ? value.slice(1, -1).replace(/\\(.)/g, "$1") : value];
    }),
  );
}

/** The sign-in that a route asks for, under the names of the parameters that request it. */
export interface Demand {
  acr_values?: string;
  max_age?: string;
}

/** What an RFC 9470 challenge demands, or nothing if `WWW-Authenticate` holds no such challenge. */
export function stepUpDemand(header: string): Demand | undefined {
  const challenges: string[][] = [];
  for (const part of splitUnquoted(header, ",")) {
    // Commas divide both challenges and their parameters. A challenge begins with its scheme.
    const scheme = /^[^\s=]+(\s+(?![\s=])|$)/.exec(part)?.[0] ?? "";
    if (scheme) challenges.push([]);
    challenges.at(-1)?.push(part.slice(scheme.length));
  }
  const found = challenges.map(parseParameters).find((one) => one.get("error") === "insufficient_user_authentication");
  if (!found) return undefined;
  const [acr_values, max_age = ""] = [found.get("acr_values"), found.get("max_age")];
  return { ...(acr_values && { acr_values }), ...(/^\d+$/.test(max_age) && { max_age }) };
}
