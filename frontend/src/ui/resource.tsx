/** Reading from the API, with its loading and error states. */
import type { ComponentChildren } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { call } from "../api";
import { Problem, type Reply } from "../http";
import { Failure } from "./Failure";

export interface Resource<T> {
  reply?: Reply<T>;
  problem?: Problem;
  /** The reply on show, if any, is for an earlier path. */
  loading: boolean;
  retry: () => void;
  /** Reads again after a change, leaving that change on show as the last call. */
  refresh: () => Promise<void>;
}

/** Reads `path` whenever it changes. With `wait`, nothing is read until `retry` asks for it. */
export function useResource<T>(path: string, { quiet = false, wait = false } = {}): Resource<T> {
  const [state, setState] = useState<{ path?: string; reply?: Reply<T>; problem?: Problem }>({});
  const latest = useRef(0);

  async function load(quietly: boolean): Promise<void> {
    const turn = ++latest.current;
    const outcome = await call<T>("GET", path, { quiet: quietly }).then(
      (reply) => ({ reply }),
      (error: unknown) => ({ problem: Problem.from(error) }),
    );
    // A slow reply must not replace a newer one.
    if (turn === latest.current) setState({ path, ...outcome });
  }

  const asked = !wait || state.path !== undefined;
  useEffect(() => {
    if (asked) void load(quiet);
  }, [path, wait]);

  return {
    reply: state.reply,
    problem: state.problem,
    loading: asked && state.path !== path,
    retry: () => void load(false),
    refresh: () => (asked ? load(true) : Promise.resolve()),
  };
}

interface LoadedProps<T> {
  resource: Resource<T>;
  children: (body: T, headers: Headers) => ComponentChildren;
}

export function Loaded<T>({ resource: { reply, problem, retry }, children }: LoadedProps<T>) {
  if (problem) return <Failure problem={problem} retry={retry} />;
  if (reply) return <>{children(reply.body, reply.headers)}</>;
  return (
    <div class="loading" role="progressbar" aria-label="Loading">
      <span />
      <span />
    </div>
  );
}
