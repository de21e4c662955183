import type { ComponentChildren } from "preact";
import { Icon } from "./Icon";

interface Props {
  title: string;
  /** An alert is read out at once. */
  role?: "note" | "alert";
  /** Stays in view while the page scrolls. */
  sticky?: boolean;
  control?: ComponentChildren;
  children?: ComponentChildren;
}

/** Something to know that is no failure. */
export function Notice({ title, role = "note", sticky, control, children }: Props) {
  return (
    <div class={`notice gold ${sticky ? "sticky" : ""}`} role={role}>
      <Icon name="warning" />
      <p>
        <strong>{title}</strong> {children}
      </p>
      {control}
    </div>
  );
}
