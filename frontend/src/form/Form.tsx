/** The one form. It owns the draft's marks, Cancel, conflicts with other people's changes, and errors at their field. */
import { type ComponentChildren, createContext } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { Problem } from "../http";
import { isRepeat, useAction, type Work } from "../ui/action";
import { Failure } from "../ui/Failure";
import { Notice } from "../ui/Notice";
import type { Draft, Fields } from "./draft";

/** What the form has to say at each field, by the field's name. */
export const Remarks = createContext<{ errors: Record<string, string>; theirs: Fields }>({
  errors: {},
  theirs: {},
});

interface FormProps {
  /** The submit button's words, and the form's name. */
  verb: string;
  draft: Draft;
  submit: Work;
  /** For a form that edits something stored: reads that anew, after somebody else has changed it. */
  reread?: () => Promise<void>;
  /** Where Cancel leads, once it has discarded the draft. */
  close?: () => unknown;
  class?: string;
  secondary?: boolean;
  /** For a form that opens in place of the button that was pressed. */
  focus?: boolean;
  /** Shown beside the buttons. */
  beside?: ComponentChildren;
  children: ComponentChildren;
}

interface Refusal {
  errors?: Record<string, string>;
  /** What no field can show. */
  problem?: Problem;
  conflict?: "changed" | "gone";
}

export function Form(props: FormProps) {
  const { verb, draft, submit, reread, close, class: className = "", secondary, focus, beside, children } = props;
  const [{ errors = {}, problem, conflict }, setRefusal] = useState<Refusal>({});
  const { busy, run } = useAction((problem) => explain(problem).then(setRefusal));
  const form = useRef<HTMLFormElement>(null);
  useLayoutEffect(() => {
    if (focus) form.current?.querySelector("input")?.focus();
  }, []);

  async function explain(problem: Problem): Promise<Refusal> {
    const { fields = {} } = problem.particulars;
    const controls = Object.keys(fields).map((name) => form.current?.elements.namedItem(name));
    if (controls.length > 0) {
      (controls.find(Boolean) as HTMLElement | undefined)?.focus();
      return { errors: fields, problem: controls.every(Boolean) ? undefined : problem };
    }
    if (!reread) return { problem };
    if (isGone(problem)) return { conflict: "gone" };
    if (problem.status !== 412) return { problem };
    return reread().then(
      () => ({ conflict: "changed" }),
      (error: unknown) => (isGone(Problem.from(error)) ? { conflict: "gone" } : { problem: Problem.from(error) }),
    );
  }

  async function save(): Promise<unknown> {
    setRefusal({});
    draft.sending();
    const outcome = await submit();
    draft.saved();
    return outcome;
  }

  async function cancel(): Promise<void> {
    draft.discard();
    setRefusal({});
    await close?.();
  }

  // During a save, the news that comes in is the user's own.
  const theirs = busy || !reread ? {} : draft.theirs;
  return (
    <form
      ref={form}
      class={`form ${className}`}
      aria-label={verb}
      onSubmit={(event) => {
        event.preventDefault();
        run(save);
      }}
    >
      {draft.restored && <Notice title="This is a draft that you have not saved.">Cancel discards it.</Notice>}
      <Remarks.Provider value={{ errors, theirs }}>{children}</Remarks.Provider>
      <div class="row">
        <button
          class={secondary ? undefined : "primary"}
          aria-disabled={busy}
          onClick={(event) => isRepeat(event) && event.preventDefault()}
        >
          {verb}
        </button>
        <button type="button" class="quiet" aria-disabled={busy || !(draft.dirty || close)} onClick={() => run(cancel)}>
          Cancel
        </button>
        {beside}
      </div>
      <Conflict kind={conflict} marked={Object.keys(theirs).length > 0} verb={verb} />
      <Failure problem={problem} />
    </form>
  );
}

const isGone = ({ status, code }: Problem) => status === 404 || code === "expired";

function Conflict({ kind, marked, verb }: { kind: Refusal["conflict"]; marked: boolean; verb: string }) {
  if (kind === "gone") {
    return (
      <Notice title="This was deleted meanwhile, or your access to it has ended." role="alert">
        Nothing was saved. What you typed is still here, so that you can copy it.
      </Notice>
    );
  }
  if (!kind && !marked) return null;
  return (
    <Notice title="Somebody else has changed this meanwhile." role="alert">
      {marked && "Their changes are marked at the fields. "}
      What you typed is kept, but not saved. Press “{verb}” to save the form as it is now.
    </Notice>
  );
}
