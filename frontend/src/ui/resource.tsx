/** Reading from the API, with its loading and error states. */
import type { ComponentChildren } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { call } from "../api";
import { Problem, type Reply } from "../http";
import { openedByChange } from "../router";
import { Failure } from "./Failure";

export interface Resource<T> {
  reply?: Reply<T>;
  problem?: Problem;
  /** The reply on show, if any, is for an earlier path. */
  loading: boolean;
  retry: () => void;
  /** Reads again after a change, leaving that change on show as the last call. */
  refresh: () => Promise<void>;
  /** The same, but a failure is thrown and leaves the reply on show, with any form that it holds. */
  reread: () => Promise<void>;
}

export interface Reading<T> {
  quiet?: boolean;
  /** Read nothing until `retry` asks for it. */
  wait?: boolean;
  read?: (path: string, quiet: boolean) => Promise<Reply<T>>;
}

/** Reads `path` whenever it changes. */
export function useResource<T>(path: string, reading: Reading<T> = {}): Resource<T> {
  const {
    quiet = false,
    wait = false,
    read = (path: string, quiet: boolean) => call<T>("GET", path, { quiet }),
  } = reading;
  const [state, setState] = useState<{ path?: string; reply?: Reply<T>; problem?: Problem }>({});
  const latest = useRef(0);

  async function load(quietly: boolean): Promise<void> {
    const turn = ++latest.current;
    const outcome = await read(path, quietly).then(
      (reply) => ({ reply }),
      (error: unknown) => ({ problem: Problem.from(error) }),
    );
    // A slow reply must not replace a newer one.
    if (turn === latest.current) setState({ path, ...outcome });
  }

  const asked = !wait || state.path !== undefined;
  useEffect(() => {
    if (asked) void load(quiet || (openedByChange && state.path === undefined));
  }, [path, wait]);

  return {
    reply: state.reply,
    problem: state.problem,
    loading: asked && state.path !== path,
    retry: () => void load(false),
    refresh: () => (asked ? load(true) : Promise.resolve()),
    async reread() {
      const turn = ++latest.current;
      const reply = await read(path, true);
      if (turn === latest.current) setState({ path, reply });
    },
  };
}

interface LoadedProps<T> {
  resource: Resource<T>;
  children: (body: T, reply: Reply<T>) => ComponentChildren;
}

export function Loaded<T>({ resource: { reply, problem, retry }, children }: LoadedProps<T>) {
  if (problem) return <Failure problem={problem} retry={retry} />;
  if (reply) return <>{children(reply.body, reply)}</>;
  return (
    <div class="loading" role="progressbar" aria-label="Loading">
      <span />
      <span />
    </div>
  );
}
