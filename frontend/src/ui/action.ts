import { useRef, useState } from "preact/hooks";
import { Problem } from "../http";
import { subject } from "../session";
import { announce, dismiss } from "./Toast";

/** Does something, and may return a sentence that says what was done. */
export type Work = () => unknown;

/** The second click of a double click. A quick service has answered the first by then. */
export const isRepeat = (click: MouseEvent) => click.detail > 1;

/** Gives a way to put the focus back, on the nearest card that is left, if the work removes the control that has it. */
function holdFocus(): () => void {
  const around: HTMLElement[] = [];
  for (let element = document.activeElement?.parentElement; element; element = element.parentElement) {
    if (element.hasAttribute("tabindex")) around.push(element);
  }
  return () => {
    if (document.activeElement === document.body) around.find((element) => element.isConnected)?.focus();
  };
}

/** Runs one piece of work at a time. */
export function useAction(failed: (problem: Problem) => unknown = announce) {
  const running = useRef(false);
  const [busy, setBusy] = useState(false);

  async function attempt(work: Work): Promise<void> {
    const [restoreFocus, user] = [holdFocus(), subject()];
    running.current = true;
    setBusy(true);
    dismiss();
    try {
      const outcome = await work();
      if (typeof outcome === "string" && user === subject()) announce(outcome);
    } catch (error) {
      const problem = Problem.from(error);
      // With another user, the view that would show the failure is gone.
      await (problem.code === "other_user" ? announce : failed)(problem);
    } finally {
      running.current = false;
      setBusy(false);
      requestAnimationFrame(restoreFocus);
    }
  }

  return {
    busy,
    run: (work: Work) => {
      if (!running.current) void attempt(work);
    },
  };
}
