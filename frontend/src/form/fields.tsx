/** The controls of a `Form`. Each is named as the API names its field, so that a refusal finds it. */
import type { ComponentChildren } from "preact";
import { useContext, useId } from "preact/hooks";
import type { Draft, Fields } from "./draft";
import { Remarks } from "./Form";

interface Bound<V> {
  name: string;
  value: V;
  set: (value: V) => void;
}

/** Ties a field to one key of a draft: `<Text label="Name" {...bind(draft, "name")} />`. */
export function bind<T extends Fields, K extends keyof T & string>(draft: Draft<T>, name: K): Bound<T[K]> {
  return { name, value: draft.value[name], set: (value) => draft.change({ [name]: value } as unknown as Partial<T>) };
}

interface Labelled {
  label: string;
  hint?: string;
}

/** A control's attributes, and the lines below it that they refer to. */
function useRemarks(name: string, hint: string | undefined, inWords: (value: unknown) => string) {
  const id = useId();
  const { errors, theirs } = useContext(Remarks);
  const [error, their] = [errors[name], theirs[name]];
  const remarks = (hint || error || their !== undefined) && (
    <div id={`${id}-remarks`} class="remarks">
      {error && (
        <small class="error" role="alert">
          {error}
        </small>
      )}
      {their !== undefined && <small class="theirs">Somebody else has set this to {inWords(their)}.</small>}
      {hint && <small>{hint}</small>}
    </div>
  );
  const attributes = { id, name, "aria-invalid": !!error, "aria-describedby": remarks ? `${id}-remarks` : undefined };
  return { attributes, remarks };
}

type Typed = Labelled & Bound<string> & { required?: boolean };

interface FieldProps {
  of: Typed;
  inWords?: (value: unknown) => string;
  children: (attributes: object) => ComponentChildren;
}

const quoted = (value: unknown) => (value === "" ? "nothing" : `“${String(value)}”`);

function Field({ of: { name, label, hint, value, required }, inWords = quoted, children }: FieldProps) {
  const { attributes, remarks } = useRemarks(name, hint, inWords);
  return (
    <div class="field">
      <label for={attributes.id}>{label}</label>
      {children({ ...attributes, value, required })}
      {remarks}
    </div>
  );
}

function input(kind: { type: "text" | "password" | "number"; autocomplete?: string; min?: number }) {
  return function Input(props: Typed) {
    return (
      <Field of={props}>
        {(attributes) => (
          <input {...attributes} {...(kind as object)} onInput={(event) => props.set(event.currentTarget.value)} />
        )}
      </Field>
    );
  };
}

export const Text = input({ type: "text", autocomplete: "off" });
export const NewPassword = input({ type: "password", autocomplete: "new-password" });
/** Holds text, as the input does, so that a half-typed number is not rewritten. */
export const Count = input({ type: "number", min: 0 });

export function LongText(props: Typed) {
  return (
    <Field of={props}>
      {(attributes) => <textarea {...attributes} rows={3} onInput={(event) => props.set(event.currentTarget.value)} />}
    </Field>
  );
}

export type Options = [value: string, text: string][];

export function Choice({ options, ...props }: Typed & { options: Options }) {
  return (
    <Field of={props} inWords={(value) => quoted(options.find(([option]) => option === value)?.[1] ?? value)}>
      {(attributes) => (
        <select {...attributes} onChange={(event) => props.set(event.currentTarget.value)}>
          {options.map(([option, text]) => (
            <option key={option} value={option}>
              {text}
            </option>
          ))}
        </select>
      )}
    </Field>
  );
}

export function Check({ name, label, hint, value, set }: Labelled & Bound<boolean>) {
  const { attributes, remarks } = useRemarks(name, hint, (on) => (on ? "on" : "off"));
  return (
    <div class="check">
      <input {...attributes} type="checkbox" checked={value} onChange={(event) => set(event.currentTarget.checked)} />
      <div>
        <label for={attributes.id}>{label}</label>
        {remarks}
      </div>
    </div>
  );
}
