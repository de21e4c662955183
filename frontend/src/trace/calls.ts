/** The last few calls, with what each hop reported about them in `Server-Timing`. */
import { parseParameters, splitUnquoted } from "../headers";
import { Store } from "../store";

const KEPT = 6;

export interface Hop {
  name: string;
  milliseconds: number | null;
  credential: string;
  checked: string[];
}

export interface Call {
  id: number;
  method: string;
  path: string;
  /** 0 if no reply came. */
  status: number;
  browser: Hop;
  hops: Hop[];
}

export const calls = new Store<Call[]>([]);

export function record(method: string, path: string, credential: string, milliseconds: number, response?: Response) {
  const call: Call = {
    id: (calls.value[0]?.id ?? 0) + 1,
    method,
    path: new URL(path, location.origin).pathname,
    status: response?.status ?? 0,
    browser: { name: "browser", milliseconds, credential, checked: [] },
    hops: parseHops(response?.headers.get("Server-Timing") ?? ""),
  };
  calls.set([call, ...calls.value].slice(0, KEPT));
}

function parseHops(header: string): Hop[] {
  return (
    splitUnquoted(header, ",")
      .map((metric) => {
        const [name = "", ...rest] = splitUnquoted(metric, ";");
        const parameters = parseParameters(rest);
        const duration = Number.parseFloat(parameters.get("dur") ?? "");
        return {
          name,
          milliseconds: Number.isFinite(duration) ? duration : null,
          credential: parameters.get("credential") ?? "",
          checked: parameters.get("checked")?.split(" ").filter(Boolean) ?? [],
        };
      })
      // A CDN or a user's own service may report other metrics in the same header.
      .filter((hop) => hop.credential)
      // The header has no order. A hop's time includes those behind it, so the longest is the outermost.
      .sort((a, b) => (b.milliseconds ?? 0) - (a.milliseconds ?? 0))
  );
}
