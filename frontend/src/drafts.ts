/** What was typed into a form outlives a reload and a new sign-in, in this tab only. Passwords never go in here. */
import { useState } from "preact/hooks";
import { session } from "./session";

// Raise the version when a form changes its fields.
const PREFIX = "teapot.draft.v1:";

export interface Draft<T> {
  value: T;
  /** The fields that were changed by hand. */
  touched: Partial<T>;
  change: (fields: Partial<T>) => void;
  /** Forgets what was typed, once it is saved or given up. */
  discard: () => void;
}

export function useDraft<T extends object>(form: string, initial: T): Draft<T> {
  // By subject, so that whoever signs in next does not find someone else's text.
  const key = `${PREFIX}${session.value.me?.subject ?? ""}:${form}`;
  const [typed, setTyped] = useState(() => read<T>(key));
  return {
    value: { ...initial, ...typed },
    touched: typed,
    change(fields) {
      const next = { ...typed, ...fields };
      setTyped(next);
      try {
        sessionStorage.setItem(key, JSON.stringify(next));
      } catch {
        // Storage is full: the form still works, from memory.
      }
    },
    discard() {
      setTyped({});
      sessionStorage.removeItem(key);
    },
  };
}

function read<T>(key: string): Partial<T> {
  try {
    return JSON.parse(sessionStorage.getItem(key) ?? "{}") as Partial<T>;
  } catch {
    return {};
  }
}
