import type { ComponentChildren } from "preact";
import { useEffect, useId } from "preact/hooks";
import { config } from "../config";
import { Link } from "../router";
import { Icon } from "./Icon";

interface HeadingProps {
  title: string;
  back?: [to: string, text: string];
  children?: ComponentChildren;
}

/** The top of a view. Also names the browser's tab. */
export function Heading({ title, back, children }: HeadingProps) {
  useEffect(() => {
    document.title = `${title} · Teapot (${config.name})`;
  }, [title]);
  return (
    <div class="heading">
      {back && (
        <Link to={back[0]} class="back">
          <Icon name="back" />
          {back[1]}
        </Link>
      )}
      <h1>{title}</h1>
      {children && <p>{children}</p>}
    </div>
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
    <section class={`card ${className}`} aria-labelledby={id}>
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
