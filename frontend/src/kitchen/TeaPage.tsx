import { call } from "../api";
import { useDraft } from "../drafts";
import { Problem, url } from "../http";
import { navigate } from "../router";
import { Button } from "../ui/Button";
import { bind, Check, Count, Form, LongText, Text } from "../ui/Form";
import { Card, Heading } from "../ui/layout";
import { Loaded, useResource } from "../ui/resource";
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
              <TeaForm tea={tea} saved={resource.refresh} />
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
        <TeaForm saved={(name) => navigate(url`/teas/${name}`)} />
      </div>
    </>
  );
}

function TeaForm({ tea, saved }: { tea?: Tea; saved: (name: string) => unknown }) {
  const lack = useLack("editTeas");
  const lacksDelete = useLack("deleteTeas");
  const draft = useDraft(tea ? `tea/${tea.name}` : "new-tea", {
    name: tea?.name ?? "",
    description: tea?.description ?? "",
    steep: String(tea?.steep_seconds ?? 180),
    special: tea?.special ?? false,
  });
  const { description, steep, special } = draft.value;
  const name = tea?.name ?? draft.value.name.trim();

  async function save() {
    // The browser would resolve such a name as a path, and send the request to another route.
    if (/^\.{0,2}$|\//.test(name)) {
      throw new Problem(0, "bad_name", "A tea's name cannot be empty, be “.” or “..”, or hold a “/”.");
    }
    await call("PUT", url`/api/teas/${name}`, {
      body: { description, steep_seconds: Number(steep), special },
      // Adding must never replace a tea of the same name.
      headers: tea ? {} : { "If-None-Match": "*" },
    });
    await saved(name);
    draft.discard();
    return tea ? `Saved ${name}.` : `${name} is on the shelf.`;
  }

  async function remove() {
    await call("DELETE", url`/api/teas/${name}`);
    draft.discard();
    navigate("/");
    return `Deleted ${name}.`;
  }

  const beside = (
    <>
      {tea && (
        <Button
          class="danger"
          action={remove}
          confirm={{ title: `Delete ${name}?`, consequence: "It leaves the shelf for everyone.", verb: "Delete" }}
        >
          Delete
        </Button>
      )}
      <Lack text={lack ?? (tea ? lacksDelete : null)} />
    </>
  );
  return (
    <Form verb={tea ? "Save" : "Add to the shelf"} submit={save} secondary={!!lack} beside={beside}>
      {!tea && <Text label="Name" hint="Up to 100 characters, without “/”." required {...bind(draft, "name")} />}
      <LongText label="Description" {...bind(draft, "description")} />
      <Count label="Steep for (seconds)" required {...bind(draft, "steep")} />
      <Check label="Special" hint="Only privileged users and administrators may brew it." {...bind(draft, "special")} />
    </Form>
  );
}
