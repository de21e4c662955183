/** What a tab keeps for its user across reloads, such as drafts. It lasts until anybody signs out in this browser. */

const FAMILY = /^teapot\.(draft|kept)\./;
// Raise the version when a form changes its fields.
const PREFIX = "teapot.kept.v2";
/** In localStorage, so that a tab that was on another page during a sign-out learns of it too. */
const LAST_SIGN_OUT = "teapot.last-sign-out.v1";

const sinceSignOut = () => `${PREFIX}:${localStorage.getItem(LAST_SIGN_OUT) ?? ""}:`;
const prefixOf = (subject: string | null) => `${sinceSignOut()}${encodeURIComponent(subject ?? "")}:`;

export const noteSignOut = () => localStorage.setItem(LAST_SIGN_OUT, String(Date.now()));

function remove(stale: (key: string) => boolean): void {
  for (const key of Object.keys(sessionStorage)) if (FAMILY.test(key) && stale(key)) sessionStorage.removeItem(key);
}

export const forgetAll = () => remove(() => true);

/** Removes all that is from before the last sign-out, and, once a user is known, all that is somebody else's. */
export function sweep(user: { subject: string | null } | null): void {
  const prefix = user ? prefixOf(user.subject) : sinceSignOut();
  remove((key) => !key.startsWith(prefix));
}

export interface Slot<T> {
  read: () => T | undefined;
  write: (value: T | undefined) => void;
}

/** That user's slots, by name. After the next sign-out they take nothing more. */
export function slots(subject: string | null): <T>(name: string) => Slot<T> {
  const prefix = prefixOf(subject);
  return (name) => slot(prefix + name);
}

function slot<T>(key: string): Slot<T> {
  return {
    read() {
      try {
        return (JSON.parse(sessionStorage.getItem(key) ?? "null") as T | null) ?? undefined;
      } catch {
        return undefined;
      }
    },
    write(value) {
      try {
        // A save that ends after the sign-out must leave nothing behind.
        if (value === undefined || !key.startsWith(sinceSignOut())) sessionStorage.removeItem(key);
        else sessionStorage.setItem(key, JSON.stringify(value));
      } catch {
        // Storage is full: the page still works, from memory.
      }
    },
  };
}
