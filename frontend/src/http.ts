/** One request to the gateway, with every way to fail turned into a `Problem`. */
import { type Demand, stepUpDemand } from "./headers";

/** Longer than the gateway waits for a service, so that its own account of a frozen one arrives. */
const WAIT_SECONDS = 35;

export type Method = "GET" | "POST" | "PUT" | "PATCH" | "DELETE";

interface Particulars {
  /** What is wrong with each field of the request's body, in words for a person. */
  fields?: Record<string, string>;
  /** Why the session ended, in words for a person. */
  reason?: string;
  demand?: Demand;
}

/** An RFC 9457 problem document. Status 0 means that no reply came. */
export class Problem extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    detail: string,
    readonly particulars: Particulars = {},
  ) {
    super(detail);
  }

  /** What the SPA finds wrong with a field before it sends anything. */
  static at(field: string, detail: string): Problem {
    return new Problem(0, "invalid_request", detail, { fields: { [field]: detail } });
  }

  static from(error: unknown): Problem {
    if (error instanceof Problem) return error;
    return new Problem(0, "page_error", error instanceof Error ? error.message : "Something went wrong in the page.");
  }
}

export interface Reply<T> {
  status: number;
  /** The `ETag`, for a change to what this reply shows. */
  tag?: string;
  headers: Headers;
  body: T;
}

export interface Options {
  body?: unknown;
  headers?: Record<string, string>;
  /** Sees the reply before its status is judged, or nothing if none came. */
  observe?: (response: Response | undefined, problem?: Problem) => void;
}

export async function send<T>(method: Method, path: string, options: Options = {}): Promise<Reply<T>> {
  // Addresses also come from replies (`next`, `Link`). A credential must never follow one to another host.
  const url = new URL(path, location.origin);
  if (url.origin !== location.origin) throw new Problem(0, "foreign_address", `${path} is not on this gateway.`);

  const headers = new Headers({ Accept: "application/json", ...options.headers });
  if (options.body !== undefined) headers.set("Content-Type", "application/json");
  let response: Response;
  let text: string;
  try {
    response = await fetch(url, {
      method,
      headers,
      body: options.body === undefined ? null : JSON.stringify(options.body),
      cache: "no-store",
      signal: AbortSignal.timeout(WAIT_SECONDS * 1000),
    });
    text = await response.text();
  } catch (error) {
    options.observe?.(undefined);
    throw error instanceof DOMException && error.name === "TimeoutError"
      ? new Problem(0, "timeout", `The gateway gave no answer in ${WAIT_SECONDS} seconds.`)
      : new Problem(0, "unreachable", "The gateway cannot be reached.");
  }

  const body = parse(text);
  const problem = response.ok ? undefined : problemIn(response, body);
  options.observe?.(response, problem);
  if (problem) throw problem;
  if (text && body === undefined) throw new Problem(response.status, "not_json", "The reply is not JSON.");
  return {
    status: response.status,
    tag: response.headers.get("ETag") ?? undefined,
    headers: response.headers,
    body: body as T,
  };
}

function problemIn({ status, statusText, headers }: Response, body: unknown): Problem {
  const members = (value: unknown) => (value ?? {}) as Record<string, unknown>;
  const text = (value: unknown) => (typeof value === "string" ? value : undefined);
  const { code, detail, reason, errors } = members(body);
  const fields = new Map<string, string>();
  for (const error of Array.isArray(errors) ? errors.map(members) : []) {
    const field = text(error.field) ?? "";
    fields.set(field, [fields.get(field), text(error.detail)].join(" ").trim());
  }
  return new Problem(status, text(code) ?? "", text(detail) ?? `The reply was ${status} ${statusText}.`, {
    fields: Object.fromEntries(fields),
    reason: text(reason) && text(detail),
    demand: status === 401 ? stepUpDemand(headers.get("WWW-Authenticate") ?? "") : undefined,
  });
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** A template tag: url`/api/teas/${name}` keeps each value inside its own path segment. */
export function url(fixed: TemplateStringsArray, ...values: string[]): string {
  return String.raw({ raw: fixed }, ...values.map(encodeURIComponent));
}
