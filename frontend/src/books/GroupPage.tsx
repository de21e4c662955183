import { call } from "../api";
import { useDraft } from "../drafts";
import { url } from "../http";
import { offers } from "../links";
import { navigate } from "../router";
import { Button } from "../ui/Button";
import { bind, Form, LongText, Text } from "../ui/Form";
import { Card, Heading } from "../ui/layout";
import { Loaded, useResource } from "../ui/resource";
import { Groups } from "./Groups";
import { Invitations } from "./Invitations";
import { type Collection, COLLECTIONS, type Group, type GroupProps } from "./model";
import { People } from "./People";
import { Recipes } from "./Recipes";
import { SharedWith } from "./SharedWith";

const CHILDREN = { organisation: "teams", team: "books" } as const;

export function GroupPage({ collection, id }: { collection: Collection; id: string }) {
  const address = url`/api/${collection}/${id}`;
  const resource = useResource<Group>(address);
  const { one } = COLLECTIONS[collection];
  const known = resource.reply?.body;
  return (
    <>
      <Heading title={known?.name ?? one.charAt(0).toUpperCase() + one.slice(1)} back={["/books", "Recipe books"]}>
        {known && (
          <>
            <span class="chip">{one}</span> {known.role && <span class="chip good">your role: {known.role}</span>}{" "}
            {known.description}
          </>
        )}
      </Heading>
      <Loaded resource={resource}>
        {(group, headers) => {
          const may = offers(headers);
          const shared = { group, address, may };
          const children = group.kind === "book" ? null : CHILDREN[group.kind];
          return (
            <>
              {children && (
                <Groups
                  collection={children}
                  list={url`/api/${children}?limit=9&${group.kind}=${id}`}
                  create={`${address}/${children}`}
                  mayCreate={may("POST", `${address}/${children}`)}
                  quiet
                />
              )}
              {may("GET", `${address}/recipes`) && <Recipes {...shared} />}
              {may("GET", `${address}/members`) && <People {...shared} changed={resource.refresh} />}
              {may("POST", `${address}/invitations`) && <Invitations {...shared} />}
              {!children && may("GET", `${address}/teams`) && <SharedWith {...shared} />}
              {may("PATCH", address) && <Settings {...shared} changed={resource.refresh} />}
              {may("DELETE", address) && <Delete {...shared} />}
            </>
          );
        }}
      </Loaded>
    </>
  );
}

function Settings({ group, address, changed }: GroupProps & { changed: () => Promise<void> }) {
  const draft = useDraft(address, { name: group.name, description: group.description });
  async function save() {
    await call("PATCH", address, { body: draft.touched });
    await changed();
    draft.discard();
    return `Saved ${draft.value.name}.`;
  }
  return (
    <Card title="Name and description">
      <Form verb="Save" secondary submit={save}>
        <Text label="Name" required {...bind(draft, "name")} />
        <LongText label="Description" {...bind(draft, "description")} />
      </Form>
    </Card>
  );
}

function Delete({ group, address }: GroupProps) {
  async function remove() {
    await call("DELETE", address);
    navigate("/books");
    return `Deleted ${group.name}.`;
  }
  return (
    <div class="row end">
      <Button
        class="danger"
        action={remove}
        confirm={{
          title: `Delete ${group.name}?`,
          consequence: "It is gone for everyone. This cannot be undone.",
          verb: "Delete",
        }}
      >
        Delete this {group.kind}
      </Button>
    </div>
  );
}
