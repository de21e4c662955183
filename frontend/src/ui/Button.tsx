import type { ComponentChildren } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { isRepeat, useAction, type Work } from "./action";
import { announce } from "./Toast";

interface Props {
  action: Work;
  class?: string;
  label?: string;
  describedBy?: string;
  /** For what cannot be undone: asked before the action runs. */
  confirm?: Question;
  /** Brings the question up to date before it is asked. */
  prepare?: () => Promise<unknown>;
  /** Reads what the action is about anew, after a refusal that shows it to be out of date. */
  reread?: () => Promise<unknown>;
  children: ComponentChildren;
}

interface Question {
  title: string;
  consequence: string;
  verb: string;
}

export function Button({ action, class: className, label, describedBy, confirm, prepare, reread, children }: Props) {
  const { busy, run } = useAction((problem) => {
    announce(problem);
    if ([403, 404, 409, 412].includes(problem.status)) reread?.().catch(() => undefined);
  });
  const [asking, setAsking] = useState(false);
  async function ask() {
    await prepare?.();
    setAsking(true);
  }
  const answer = (yes: boolean) => {
    setAsking(false);
    if (yes) run(action);
  };
  // aria-disabled, because a disabled button drops the keyboard's focus.
  return (
    <>
      <button
        type="button"
        class={className}
        aria-label={label}
        aria-describedby={describedBy}
        aria-disabled={busy}
        onClick={(event) => {
          if (isRepeat(event)) return;
          run(confirm ? ask : action);
        }}
      >
        {children}
      </button>
      {asking && confirm && <Confirm question={confirm} answer={answer} />}
    </>
  );
}

function Confirm({ question, answer }: { question: Question; answer: (yes: boolean) => void }) {
  const dialog = useRef<HTMLDialogElement>(null);
  const title = useId();
  useLayoutEffect(() => dialog.current?.showModal(), []);
  return (
    <dialog
      ref={dialog}
      class="card"
      aria-labelledby={title}
      onClose={() => answer(dialog.current?.returnValue === "yes")}
    >
      <h2 id={title}>{question.title}</h2>
      <p>{question.consequence}</p>
      <div class="row end">
        <button type="button" onClick={() => dialog.current?.close()}>
          Cancel
        </button>
        <button type="button" class="danger solid" onClick={(event) => isRepeat(event) || dialog.current?.close("yes")}>
          {question.verb}
        </button>
      </div>
    </dialog>
  );
}
