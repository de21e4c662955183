import { useRef, useState } from "preact/hooks";
import { Problem } from "../http";
import { announce, dismiss } from "./Toast";

/** Does something, and may return a sentence that says what was done. */
export type Work = () => unknown;

/** Runs one piece of work at a time, so that a double click brews one cup. */
export function useAction(failed: (problem: Problem) => void = announce) {
  const running = useRef(false);
  const [busy, setBusy] = useState(false);

  async function attempt(work: Work): Promise<void> {
    running.current = true;
    setBusy(true);
    dismiss();
    try {
      const outcome = await work();
      if (typeof outcome === "string") announce(outcome);
    } catch (error) {
      failed(Problem.from(error));
    } finally {
      running.current = false;
      setBusy(false);
    }
  }

  return {
    busy,
    run: (work: Work) => {
      if (!running.current) void attempt(work);
    },
  };
}
