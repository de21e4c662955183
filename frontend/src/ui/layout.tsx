import type { ComponentChildren } from "preact";
import { useEffect, useId } from "preact/hooks";
import { config } from "../config";
import { Link } from "../router";
import { Icon } from "./Icon";
import { visible } from "./names";

interface HeadingProps {
  title: string;
  back?: [to: string, text: string];
  children?: ComponentChildren;
}

/** The top of a view. Also names the browser's tab. */
export function Heading({ title, back, children }: HeadingProps) {
  useEffect(() => {
    document.title = `${visible(title)} · Teapot (${config.name})`;
  }, [title]);
  return (
    <div class="heading">
      {back && <Back to={back[0]}>{back[1]}</Back>}
      <h1>{visible(title)}</h1>
      {children && <p>{children}</p>}
    </div>
  );
}

/** The way up to what holds this view. */
export function Back({ to, children }: { to: string; children: ComponentChildren }) {
  return (
    <Link to={to} class="back">
      <Icon name="back" />
      {children}
    </Link>
  );
}

interface CardProps {
  title: string;
  class?: string;
  /** Controls beside the title. */
  tools?: ComponentChildren;
  children: ComponentChildren;
}

export function Card({ title, class: className = "", tools, children }: CardProps) {
  const id = useId();
  return (
    <section class={`card ${className}`} aria-labelledby={id} tabIndex={-1}>
      <div class="row spread">
        <h2 id={id}>{title}</h2>
        {tools && <div class="row">{tools}</div>}
      </div>
      {children}
    </section>
  );
}

/** On a phone each row becomes a small card, and `data-label` on a cell stands in for the column's head. */
export function Table({ columns, children }: { columns: string[]; children: ComponentChildren }) {
  return (
    <table>
      <thead>
        <tr>
          {columns.map((column) => (
            <th key={column} scope="col">
              {column || <span class="unseen">Actions</span>}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>{children}</tbody>
    </table>
  );
}

export function NotFound() {
  return (
    <Heading title="Nothing is brewing here" back={["/", "Kitchen"]}>
      This configuration has no page at this address.
    </Heading>
  );
}
