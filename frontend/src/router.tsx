import type { ComponentChildren } from "preact";
import { Store } from "./store";

export const path = new Store(location.pathname);

/** Whether the view on show was opened by a change, whose call is then of more interest than the view's own. */
export let openedByChange = false;

function show(byChange: boolean): void {
  openedByChange = byChange;
  path.set(location.pathname);
}

addEventListener("popstate", () => show(false));

/** Goes on to another view after a change. */
export function navigate(to: string): void {
  history.pushState(null, "", to);
  show(true);
}

export function replaceAddress(to: string): void {
  history.replaceState(null, "", to);
  show(false);
}

/** Where to come back to after signing in. */
export function here(): string {
  return ["/goodbye", "/signed-in"].includes(location.pathname) ? "/" : location.pathname + location.search;
}

/** The decoded segments of a path, or null if it is not valid percent-encoding. */
export function segments(pathname: string): string[] | null {
  try {
    return pathname.split("/").filter(Boolean).map(decodeURIComponent);
  } catch {
    return null;
  }
}

interface LinkProps {
  to: string;
  class?: string;
  label?: string;
  current?: boolean;
  children: ComponentChildren;
}

export function Link({ to, class: className, label, current, children }: LinkProps) {
  const follow = (event: MouseEvent) => {
    if (event.button !== 0 || event.metaKey || event.ctrlKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    history.pushState(null, "", to);
    show(false);
  };
  return (
    <a href={to} class={className} aria-label={label} aria-current={current ? "page" : undefined} onClick={follow}>
      {children}
    </a>
  );
}
