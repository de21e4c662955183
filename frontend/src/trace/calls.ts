/** The last few calls, with what each hop reported about them in `Server-Timing`. */
import { parseParameters, splitUnquoted } from "../headers";
import { privateStore } from "../session";

const KEPT = 6;

export interface Hop {
  name: string;
  milliseconds: number | null;
  credential: string;
  checked: string[];
  /** The check that refused the call, or could not be made. */
  failed?: string;
  /** The next hop, if that was down or silent. */
  unanswered?: string;
}

export interface Call {
  id: number;
  method: string;
  path: string;
  /** 0 if no reply came. */
  status: number;
  browser: Hop;
  hops: Hop[];
  /** The hop that refused the call or failed, with the check at fault. */
  stopped?: { hop: Hop; check?: string };
  /** The name of a hop that gave no answer, and so no report. */
  silent?: string;
}

export const calls = privateStore<Call[]>([]);

interface Sent {
  method: string;
  path: string;
  credential: string;
  milliseconds: number;
}

export function record({ method, path, credential, milliseconds }: Sent, response?: Response, code = ""): void {
  const status = response?.status ?? 0;
  const hops = parseHops(response?.headers.get("Server-Timing") ?? "");
  const call: Call = {
    id: (calls.value[0]?.id ?? 0) + 1,
    method,
    path: new URL(path, location.origin).pathname,
    status,
    browser: { name: "browser", milliseconds, credential, checked: [] },
    hops,
    ...(response ? stop(hops, status, code) : { silent: "gateway" }),
  };
  calls.set([call, ...calls.value].slice(0, KEPT));
}

/** Where a call that was refused, or that failed, came to an end. */
function stop(hops: Hop[], status: number, code: string): Pick<Call, "stopped" | "silent"> {
  const refused = status === 401 || status === 403;
  const hop = hops.find((hop) => hop.failed) ?? hops.at(-1);
  if (!hop || !(refused || hop.failed || status >= 500)) return {};
  const silent = hop.unanswered ?? (code === "milk_unavailable" && hop.name !== "milk" ? "milk" : undefined);
  if (silent) return { silent };
  // A service does not name the check, but lists its checks as they ran and stops at the one that fails.
  const inCheck = refused || code === "provider_unavailable" || code === "policy_unavailable";
  return { stopped: { hop, check: hop.failed ?? (inCheck ? hop.checked.at(-1) : undefined) } };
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
          failed: parameters.get("failed"),
          unanswered: parameters.get("unanswered"),
        };
      })
      // A CDN or a user's own service may report other metrics in the same header.
      .filter((hop) => hop.credential)
      // The header has no order. A hop's time includes those behind it, so the longest is the outermost.
      .sort((a, b) => (b.milliseconds ?? 0) - (a.milliseconds ?? 0))
  );
}
