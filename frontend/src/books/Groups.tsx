import { call } from "../api";
import { useDraft } from "../drafts";
import { Lack } from "../kitchen/needs";
import { offers } from "../links";
import { Link, navigate } from "../router";
import { bind, Form, Text } from "../ui/Form";
import { Card } from "../ui/layout";
import { Paged, usePages } from "../ui/pages";
import { type Collection, COLLECTIONS, type Group, pageOf } from "./model";

interface Props {
  collection: Collection;
  list: string;
  create: string;
  /** Whether `create` is offered. Without it, the list's own links say. */
  mayCreate?: boolean;
  /** Said in place of the form. */
  withheld?: string;
  quiet?: boolean;
}

export function Groups({ collection, list, create, mayCreate, withheld, quiet }: Props) {
  const { one, many } = COLLECTIONS[collection];
  const pages = usePages<Group>(list, { quiet });
  const draft = useDraft(create, { name: "" });

  async function add() {
    const { body: group } = await call<Group>("POST", create, { body: draft.value });
    draft.discard();
    navigate(pageOf(group));
    return `Created ${group.name}. You own it.`;
  }

  return (
    <Card title={many}>
      <Paged pages={pages} of={many.toLowerCase()} empty={`No ${many.toLowerCase()} yet.`}>
        {(groups) => (
          <ul class="tiles">
            {groups.map((group) => (
              <li key={group.id} class="tile">
                <h3>
                  <Link to={pageOf(group)}>{group.name}</Link>
                </h3>
                <p class="clamp muted">{group.description}</p>
                <p>{group.role && <span class="chip">{group.role}</span>}</p>
              </li>
            ))}
          </ul>
        )}
      </Paged>
      {(mayCreate ?? offers(pages.reply?.headers)("POST", create)) ? (
        <Form verb={`Create the ${one}`} class="inline" secondary submit={add}>
          <Text label={`Name of a new ${one}`} required {...bind(draft, "name")} />
        </Form>
      ) : (
        pages.reply && <Lack text={withheld ?? null} />
      )}
    </Card>
  );
}
