/** One request to the gateway, with every way to fail turned into a `Problem`. */

const WAIT_SECONDS = 30;

export type Method = "GET" | "POST" | "PUT" | "PATCH" | "DELETE";

/** An RFC 9457 problem document. Status 0 means that no reply came. */
export class Problem extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    detail: string,
  ) {
    super(detail);
  }

  static from(error: unknown): Problem {
    if (error instanceof Problem) return error;
    return new Problem(0, "page_error", error instanceof Error ? error.message : "Something went wrong in the page.");
  }
}

export interface Reply<T> {
  status: number;
  headers: Headers;
  body: T;
}

export interface Options {
  body?: unknown;
  headers?: Record<string, string>;
  /** Sees the reply before its status is judged, or nothing if none came. */
  observe?: (response: Response | undefined) => void;
}

export async function send<T>(method: Method, path: string, options: Options = {}): Promise<Reply<T>> {
  // Addresses also come from replies (`next`, `Link`). A credential must never follow one to another host.
  const url = new URL(path, location.origin);
  if (url.origin !== location.origin) throw new Problem(0, "foreign_address", `${path} is not on this gateway.`);

  const headers = new Headers({ Accept: "application/json", ...options.headers });
  if (options.body !== undefined) headers.set("Content-Type", "application/json");
  let response: Response | undefined;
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
    throw error instanceof DOMException && error.name === "TimeoutError"
      ? new Problem(0, "timeout", `The gateway gave no answer in ${WAIT_SECONDS} seconds.`)
      : new Problem(0, "unreachable", "The gateway cannot be reached.");
  } finally {
    options.observe?.(response);
  }

  const body = parse(text);
  if (!response.ok) {
    const { code, detail } = (body ?? {}) as Record<string, unknown>;
    throw new Problem(
      response.status,
      typeof code === "string" ? code : "",
      typeof detail === "string" ? detail : `The reply was ${response.status} ${response.statusText}.`,
    );
  }
  if (text && body === undefined) throw new Problem(response.status, "not_json", "The reply is not JSON.");
  return { status: response.status, headers: response.headers, body: body as T };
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
