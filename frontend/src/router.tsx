import type { ComponentChildren } from "preact";
import { Store } from "./store";

export const path = new Store(location.pathname);

addEventListener("popstate", () => path.set(location.pathname));

export function navigate(to: string, { replace = false } = {}): void {
  history[replace ? "replaceState" : "pushState"](null, "", to);
  path.set(location.pathname);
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
    navigate(to);
  };
  return (
    <a href={to} class={className} aria-label={label} aria-current={current ? "page" : undefined} onClick={follow}>
      {children}
    </a>
  );
}
