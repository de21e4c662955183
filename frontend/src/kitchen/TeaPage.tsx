import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, Check, Count, LongText, Text } from "../form/fields";
import { Form } from "../form/Form";
import { Problem, url } from "../http";
import { navigate } from "../router";
import { Button } from "../ui/Button";
import { Card, Heading } from "../ui/layout";
import { visible } from "../ui/names";
import { Loaded, type Resource, useResource } from "../ui/resource";
import { Lack, useLack } from "./needs";
import { BrewButtons, Facts } from "./Shelf";
import { brew, type Tea } from "./teas";

export function TeaPage({ name }: { name: string }) {
  const resource = useResource<Tea>(url`/api/teas/${name}`);
  return (
    <>
      <Heading title={resource.reply?.body.name ?? name} back={["/", "Kitchen"]} />
      <Loaded resource={resource}>
        {(tea) => (
          <>
            <Card title="In the tin">
              <Facts tea={tea} />
              <p class="prose">{tea.description || "No description yet."}</p>
              <BrewButtons tea={tea} brew={brew} />
            </Card>
            <Card title="Edit this tea">
              <TeaForm resource={resource} />
            </Card>
          </>
        )}
      </Loaded>
    </>
  );
}

export function NewTea() {
  return (
    <>
      <Heading title="Add a tea" back={["/", "Kitchen"]} />
      <div class="card">
        <TeaForm />
      </div>
    </>
  );
}

function TeaForm({ resource }: { resource?: Resource<Tea> }) {
  const { body: tea, tag } = resource?.reply ?? {};
  const lack = useLack("editTeas");
  const lacksDelete = useLack("deleteTeas");
  const draft = useDraft(tea ? url`/api/teas/${tea.name}` : "new-tea", {
    name: "",
    description: tea?.description ?? "",
    steep_seconds: String(tea?.steep_seconds ?? 180),
    special: tea?.special ?? false,
  });
  const { description, steep_seconds, special } = draft.value;
  const name = tea?.name ?? draft.value.name.trim();
  const body = { description, steep_seconds: Number(steep_seconds), special };

  async function add() {
    // The browser would resolve such a name as a path, and send the request to another route.
    if (/^\.{0,2}$|\//.test(name)) {
      throw Problem.at("name", "A tea's name cannot be empty, be “.” or “..”, or hold a “/”.");
    }
    // Adding must never replace a tea of the same name.
    const added = await call<Tea>("PUT", url`/api/teas/${name}`, { body, headers: { "If-None-Match": "*" } });
    draft.saved(url`/api/teas/${added.body.name}`);
    navigate(url`/teas/${added.body.name}`);
    return `${name} is on the shelf.`;
  }
  async function save() {
    await call("PUT", url`/api/teas/${name}`, { body, tag });
    await resource?.refresh();
    return `Saved ${visible(name)}.`;
  }
  async function remove() {
    await call("DELETE", url`/api/teas/${name}`, { tag });
    draft.discard();
    navigate("/");
    return `Deleted ${visible(name)}.`;
  }

  const beside = (
    <>
      {tea && (
        <Button
          class="danger"
          action={remove}
          reread={resource?.reread}
          confirm={{
            title: `Delete ${visible(name)}?`,
            consequence: "It leaves the shelf for everyone.",
            verb: "Delete",
          }}
        >
          Delete
        </Button>
      )}
      <Lack text={lack ?? (tea ? lacksDelete : null)} />
    </>
  );
  const job = resource
    ? { verb: "Save", submit: save, reread: resource.reread }
    : { verb: "Add to the shelf", submit: add, close: () => navigate("/") };
  return (
    <Form {...job} draft={draft} secondary={!!lack} beside={beside}>
      {!tea && <Text label="Name" hint="Up to 100 characters, without “/”." required {...bind(draft, "name")} />}
      <LongText label="Description" {...bind(draft, "description")} />
      <Count label="Steep for (seconds)" required {...bind(draft, "steep_seconds")} />
      <Check label="Special" hint="Only privileged users and administrators may brew it." {...bind(draft, "special")} />
    </Form>
  );
}
