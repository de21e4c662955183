/** The next steps that a reply offers this caller, from `Link` (RFC 8288) and `Link-Template` (RFC 9652). */
import { parseParameters, splitUnquoted } from "./headers";
import type { Method } from "./http";

export type May = (method: Method, path: string) => boolean;

export function offers(headers: Headers | undefined): May {
  const links = ["Link", "Link-Template"]
    .flatMap((name) => splitUnquoted(headers?.get(name) ?? "", ","))
    .map((link) => {
      const [target = "", ...parameters] = splitUnquoted(link, ";");
      const verbs = parseParameters(parameters).get("verb") ?? "Get";
      return { parts: target.slice(1, -1).split("/"), verbs: verbs.toUpperCase().split(/\s*,\s*/) };
    });
  return (method, path) => {
    const wanted = path.split("/");
    return links.some(
      ({ parts, verbs }) =>
        verbs.includes(method) &&
        parts.length === wanted.length &&
        parts.every(
          (part, index) =>
            /^\{.+\}$/.test(part) || decodeURIComponent(part) === decodeURIComponent(wanted[index] ?? ""),
        ),
    );
  };
}
