/** Calls to the services: adds the credential, follows what a 401 says, and records the hops. */
import { type Method, type Options, Problem, type Reply, send } from "./http";
import { credential, credentialRefused, subject } from "./session";
import { followChallenge, noteSuccess } from "./session/stepUp";
import { record } from "./trace/calls";

export interface CallOptions extends Omit<Options, "observe"> {
  /** A call that the person did not ask for, such as a reload after a change, leaves their last one on show. */
  quiet?: boolean;
  /** The `ETag` of what the person saw. The service refuses the change with 412 if that is out of date. */
  tag?: string;
}

export async function call<T>(method: Method, path: string, options: CallOptions = {}): Promise<Reply<T>> {
  const caller = subject();
  const { kind, headers } = await credential(method, path);
  const started = performance.now();
  try {
    const reply = await send<T>(method, path, {
      body: options.body,
      headers: { ...headers, ...(options.tag && { "If-Match": options.tag }), ...options.headers },
      observe(response, problem) {
        if (options.quiet || caller !== subject()) return;
        record({ method, path, credential: kind, milliseconds: performance.now() - started }, response, problem?.code);
      },
    });
    noteSuccess(method);
    return reply;
  } catch (error) {
    if (caller && error instanceof Problem && error.status === 401) {
      const { demand } = error.particulars;
      await (demand ? followChallenge(demand, method) : credentialRefused(error));
    }
    throw error;
  }
}
