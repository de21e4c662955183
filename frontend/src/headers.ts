/** The list syntax that `Server-Timing` and `Link` share: `item;name=value;name="value", item`. */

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
