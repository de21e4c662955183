import type { ComponentChildren } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Draft } from "../drafts";
import type { Problem } from "../http";
import { useAction, type Work } from "./action";
import { Failure } from "./Failure";

interface FormProps {
  /** The submit button's words, and the form's name. */
  verb: string;
  submit: Work;
  class?: string;
  secondary?: boolean;
  /** For a form that opens in place of the button that was pressed. */
  focus?: boolean;
  /** Shown beside the submit button. */
  beside?: ComponentChildren;
  children: ComponentChildren;
}

/** A failure shows inside the form, and leaves the fields as they are. */
export function Form({ verb, submit, class: className = "", secondary, focus, beside, children }: FormProps) {
  const [problem, setProblem] = useState<Problem>();
  const { busy, run } = useAction(setProblem);
  const form = useRef<HTMLFormElement>(null);
  useLayoutEffect(() => {
    if (focus) form.current?.querySelector("input")?.focus();
  }, []);
  const onSubmit = (event: Event) => {
    event.preventDefault();
    setProblem(undefined);
    run(submit);
  };
  return (
    <form ref={form} class={`form ${className}`} aria-label={verb} onSubmit={onSubmit}>
      {children}
      <div class="row">
        <button class={secondary ? undefined : "primary"} aria-disabled={busy}>
          {verb}
        </button>
        {beside}
      </div>
      <Failure problem={problem} />
    </form>
  );
}

interface Bound<V> {
  value: V;
  set: (value: V) => void;
}

/** Ties a field to one key of a draft: `<Text label="Name" {...bind(draft, "name")} />`. */
export function bind<T extends object, K extends keyof T>(draft: Draft<T>, key: K): Bound<T[K]> {
  return { value: draft.value[key], set: (value) => draft.change({ [key]: value } as unknown as Partial<T>) };
}

interface Labelled {
  label: string;
  hint?: string;
}

function Field({
  label,
  hint,
  control,
}: Labelled & { control: (ids: { id: string; "aria-describedby"?: string }) => ComponentChildren }) {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {control({ id, "aria-describedby": hint && `${id}-hint` })}
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  );
}

type Typed = Labelled & Bound<string> & { required?: boolean };

function input(attributes: { type: "text" | "password" | "number"; autocomplete?: string; min?: number }) {
  return function Input({ label, hint, value, set, required }: Typed) {
    return (
      <Field
        label={label}
        hint={hint}
        control={(ids) => (
          <input
            {...ids}
            {...(attributes as object)}
            value={value}
            required={required}
            onInput={(event) => set(event.currentTarget.value)}
          />
        )}
      />
    );
  };
}

export const Text = input({ type: "text", autocomplete: "off" });
export const NewPassword = input({ type: "password", autocomplete: "new-password" });
/** Holds text, as the input does, so that a half-typed number is not rewritten. */
export const Count = input({ type: "number", min: 0 });

export function LongText({ label, hint, value, set, required }: Typed) {
  return (
    <Field
      label={label}
      hint={hint}
      control={(ids) => (
        <textarea
          {...ids}
          rows={3}
          required={required}
          value={value}
          onInput={(event) => set(event.currentTarget.value)}
        />
      )}
    />
  );
}

export function Choice({
  label,
  hint,
  value,
  set,
  required,
  options,
}: Typed & { options: [value: string, text: string][] }) {
  return (
    <Field
      label={label}
      hint={hint}
      control={(ids) => (
        <select {...ids} value={value} required={required} onChange={(event) => set(event.currentTarget.value)}>
          {options.map(([option, text]) => (
            <option key={option} value={option}>
              {text}
            </option>
          ))}
        </select>
      )}
    />
  );
}

export function Check({ label, hint, value, set }: Labelled & Bound<boolean>) {
  return (
    <label class="check">
      <input type="checkbox" checked={value} onChange={(event) => set(event.currentTarget.checked)} />
      <span>
        {label} {hint && <small>{hint}</small>}
      </span>
    </label>
  );
}
