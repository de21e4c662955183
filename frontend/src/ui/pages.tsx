/** Lists that the API hands out a page at a time. */
import type { ComponentChildren } from "preact";
import { useEffect } from "preact/hooks";
import { call } from "../api";
import { type May, offers } from "../links";
import { useRemembered } from "./remembered";
import { Loaded, type Reading, type Resource, useResource } from "./resource";

export interface Page<T> {
  items: T[];
  next: string | null;
}

export interface Pages<T> extends Resource<Page<T>> {
  number: number;
  back: () => void;
  forward: () => void;
}

export function usePages<T>(first: string, reading?: Reading<Page<T>>): Pages<T> {
  // A cursor only leads forward, so the way back is the list of pages seen.
  const [trail, setSeen] = useRemembered(`pages:${first}`, [first]);
  const resource = useResource<Page<T>>(trail.at(-1) ?? first, reading);
  const page = resource.loading ? undefined : resource.reply?.body;
  const back = () => {
    if (trail.length > 1) setSeen(trail.slice(0, -1));
  };
  // The last item of a later page was deleted.
  useEffect(() => {
    if (page?.items.length === 0 && !page.next) back();
  }, [page]);
  return {
    ...resource,
    number: trail.length,
    back,
    forward() {
      if (page?.next) setSeen([...trail, page.next]);
    },
  };
}

const MOST_PAGES = 10;

/** A whole list, to choose from. It stops after MOST_PAGES pages. */
export function useWholeList<T>(first: string, { wait = false } = {}): Resource<Page<T>> {
  return useResource<Page<T>>(first, {
    quiet: true,
    wait,
    async read(path, quiet) {
      const reply = await call<Page<T>>("GET", path, { quiet });
      for (let number = 1; reply.body.next && number < MOST_PAGES; number++) {
        const { items, next } = (await call<Page<T>>("GET", reply.body.next, { quiet })).body;
        reply.body = { items: [...reply.body.items, ...items], next };
      }
      return reply;
    },
  });
}

interface PagedProps<T> {
  pages: Pages<T>;
  /** What is listed, in the plural. */
  of: string;
  empty: string;
  children: (items: T[], may: May) => ComponentChildren;
}

export function Paged<T>({ pages, of, empty, children }: PagedProps<T>) {
  const next = pages.reply?.body.next;
  return (
    <>
      <Loaded resource={pages}>
        {({ items }, { headers }) =>
          items.length ? (
            <div aria-busy={pages.loading}>{children(items, offers(headers))}</div>
          ) : (
            <p class="empty">{next ? "Nothing on this page. The next may have more." : empty}</p>
          )
        }
      </Loaded>
      {(next || pages.number > 1) && (
        <nav class="pager" aria-label={`Pages of ${of}`}>
          <button type="button" aria-disabled={pages.number === 1} onClick={pages.back}>
            Previous
          </button>
          <span aria-live="polite">Page {pages.number}</span>
          <button type="button" aria-disabled={!next} onClick={pages.forward}>
            Next
          </button>
        </nav>
      )}
    </>
  );
}
