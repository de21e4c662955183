/** The outcome of the last action, wherever the page is scrolled to. */
import { useEffect } from "preact/hooks";
import { Problem } from "../http";
import { privateStore } from "../session";
import { useStore } from "../store";
import { ProblemText } from "./Failure";
import { Icon } from "./Icon";

const SHOWN_SECONDS = 8;

const toast = privateStore<{ outcome: string | Problem } | null>(null);

export const announce = (outcome: string | Problem) => toast.set({ outcome });
export const dismiss = () => toast.set(null);

export function Toast() {
  const current = useStore(toast);
  const outcome = current?.outcome;
  useEffect(() => {
    // A failure stays until it is dismissed or the next action starts.
    if (typeof outcome !== "string") return;
    const timer = setTimeout(dismiss, SHOWN_SECONDS * 1000);
    return () => clearTimeout(timer);
  }, [current]);

  // The live region is always there: screen readers miss one that arrives together with its text.
  return (
    <div class="toast" role="status" aria-label="Outcome">
      {outcome && (
        <div class={`notice ${outcome instanceof Problem ? "bad" : "good"}`}>
          <Icon name={outcome instanceof Problem ? "warning" : "check"} />
          <div>
            {outcome instanceof Problem ? <ProblemText problem={outcome} /> : outcome}
            <p class="narrow-only">
              <a href="#trace" onClick={dismiss}>
                See what just happened
              </a>
            </p>
          </div>
          <button type="button" class="quiet" aria-label="Dismiss" onClick={dismiss}>
            <Icon name="close" />
          </button>
        </div>
      )}
    </div>
  );
}
