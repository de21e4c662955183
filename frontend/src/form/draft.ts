/** What was typed into a form and is not saved. It outlives a reload and a new sign-in, in this tab only. */
import { useLayoutEffect, useMemo, useState } from "preact/hooks";
import { subject } from "../session";
import { type Slot, slots } from "../session/kept";

/** Each is text or a switch. */
export type Fields = Record<string, unknown>;

/** These stay in memory. The box for a public key is where a private one gets pasted by mistake. */
const isSecret = (name: string, value: unknown) =>
  ["password", "public_key"].includes(name) || /PRIVATE KEY/.test(String(value));

interface Typed<T> {
  fields: Partial<T>;
  /** What was stored when the typing began. */
  base?: Partial<T>;
}

export interface Draft<T extends Fields = Fields> {
  /** What is stored, with what was typed laid over it. */
  value: T;
  /** The fields that were changed by hand. */
  touched: Partial<T>;
  /** Whether any of them differs from what is stored. */
  dirty: boolean;
  /** The form opened with this draft, from an earlier visit. */
  restored: boolean;
  /** The stored values that somebody else has changed since the typing began. */
  theirs: Partial<T>;
  change(fields: Partial<T>): void;
  discard(): void;
  /** A save starts. What is typed from now on is not part of it. */
  sending(): void;
  /**
   * Forgets what was saved, and says whether more was typed meanwhile. If the save has created something, that text
   * goes to `heir`, the name of the form that edits it.
   */
  saved(heir?: string): boolean;
}

function only<T extends Fields>(fields: Partial<T> = {}, keep: (name: string, value: unknown) => boolean): Partial<T> {
  return Object.fromEntries(Object.entries(fields).filter(([name, value]) => keep(name, value))) as Partial<T>;
}

function store<T extends Fields>(slot: Slot<Typed<T>>, { fields, base }: Typed<T>): void {
  const harmless = (some?: Partial<T>) => some && only(some, (name, value) => !isSecret(name, value));
  const typed = harmless(fields) ?? {};
  slot.write(Object.keys(typed).length ? { fields: typed, base: harmless(base) } : undefined);
}

/** `stored` is what the service holds now, or the defaults of something new. */
export function useDraft<T extends Fields>(name: string, stored: T): Draft<T> {
  // Not in useState: a save ends after later renders, or after the form has closed, and needs the latest.
  const state = useMemo(() => {
    // A save may also end after another user has signed in.
    const slotOf = slots(subject());
    const found = slotOf<Typed<T>>(`draft:${name}`).read();
    const fields = only(found?.fields, (key, value) => typeof value === typeof stored[key]);
    const later: Partial<T> = {};
    return { slotOf, fields, base: found?.base, later, restored: Object.keys(fields).length > 0 };
  }, [name]);
  const [, redraw] = useState({});

  function update(next: Partial<typeof state>): void {
    store(state.slotOf<Typed<T>>(`draft:${name}`), Object.assign(state, next));
    redraw({});
  }
  const discard = () => update({ fields: {}, base: undefined, later: {}, restored: false });

  const { fields, base } = state;
  const value = { ...stored, ...fields };
  const dirty = Object.keys(fields).some((key) => fields[key] !== stored[key]);
  useLayoutEffect(() => {
    if (!base && Object.keys(fields).length > 0) update({ base: stored });
  });

  return {
    value,
    touched: fields,
    dirty,
    restored: state.restored && dirty,
    theirs: only<T>(
      stored,
      (key, now) => dirty && base?.[key] !== undefined && base[key] !== now && fields[key] !== now,
    ),
    change(more) {
      // What is put back is no edit. If it stayed, it would later undo a colleague's change.
      const fields = only<T>({ ...state.fields, ...more }, (key, typed) => !(key in more && typed === stored[key]));
      update({ fields, later: { ...state.later, ...more }, base: Object.keys(fields).length ? state.base : undefined });
    },
    discard,
    sending: () => (state.later = {}),
    saved(heir) {
      const { later } = state;
      if (heir) {
        store(state.slotOf<Typed<T>>(`draft:${heir}`), { fields: later });
        discard();
      } else update({ fields: later, base: undefined, restored: false });
      return Object.keys(later).length > 0;
    },
  };
}
