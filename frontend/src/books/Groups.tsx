import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, Text } from "../form/fields";
import { Form } from "../form/Form";
import { Lack } from "../kitchen/needs";
import { offers } from "../links";
import { Link, navigate } from "../router";
import { Card } from "../ui/layout";
import { visible } from "../ui/names";
import { Paged, usePages } from "../ui/pages";
import { type Collection, COLLECTIONS, type Group, markOf, pageOf } from "./model";

interface Props {
  collection: Collection;
  list: string;
  create: string;
  /** Whether `create` is offered. Without it, the list's own links say. */
  mayCreate?: boolean;
  /** Said in place of the form. */
  withheld?: string;
  /** Said if the list may leave some out. */
  partial?: string;
  quiet?: boolean;
}

export function Groups({ collection, list, create, mayCreate, withheld, partial, quiet }: Props) {
  const { one, many } = COLLECTIONS[collection];
  const pages = usePages<Group>(list, { quiet });
  const draft = useDraft(create, { name: "" });

  async function add() {
    const { body: group } = await call<Group>("POST", create, { body: draft.value });
    draft.saved(`/api${pageOf(group)}`);
    navigate(pageOf(group));
    return `Created ${group.name}. You own it.`;
  }

  return (
    <Card title={many}>
      <Paged
        pages={pages}
        of={many.toLowerCase()}
        empty={partial ? "None that you may see." : `No ${many.toLowerCase()} yet.`}
      >
        {(groups) => (
          <ul class="tiles">
            {groups.map((group) => (
              <li key={group.id} class="tile">
                <h3>
                  <Link to={pageOf(group)}>{visible(group.name)}</Link>
                </h3>
                <small>
                  {group.parent_name !== null && `in ${visible(group.parent_name)} · `}
                  {markOf(group.id)}
                </small>
                <p class="clamp muted">{group.description}</p>
                <p>{group.effective_role && <span class="chip">{group.effective_role}</span>}</p>
              </li>
            ))}
          </ul>
        )}
      </Paged>
      {partial && <Lack text={partial} />}
      {(mayCreate ?? offers(pages.reply?.headers)("POST", create)) ? (
        <Form verb={`Create the ${one}`} class="inline" secondary draft={draft} submit={add}>
          <Text label={`Name of a new ${one}`} required {...bind(draft, "name")} />
        </Form>
      ) : (
        pages.reply && <Lack text={withheld ?? null} />
      )}
    </Card>
  );
}
