import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, LongText, Text } from "../form/fields";
import { Form } from "../form/Form";
import { Problem, url } from "../http";
import { offers } from "../links";
import { navigate } from "../router";
import { Button } from "../ui/Button";
import { Card, Heading } from "../ui/layout";
import { visible } from "../ui/names";
import { Loaded, type Resource, useResource } from "../ui/resource";
import { Groups } from "./Groups";
import { Invitations } from "./Invitations";
import { type Collection, COLLECTIONS, describeAll, type GroupProps, markOf, pageOf, type WholeGroup } from "./model";
import { People } from "./People";
import { Recipes } from "./Recipes";
import { SharedWith } from "./SharedWith";

const CHILDREN = { organisation: "teams", team: "books" } as const;

export function GroupPage({ collection, id }: { collection: Collection; id: string }) {
  const address = url`/api/${collection}/${id}`;
  const resource = useResource<WholeGroup>(address);

  async function changed(): Promise<boolean> {
    try {
      await resource.reread();
      return true;
    } catch (error) {
      if (Problem.from(error).status === 404) navigate("/books");
      else await resource.refresh();
      return false;
    }
  }

  return (
    <>
      <GroupHeading one={COLLECTIONS[collection].one} group={resource.reply?.body} />
      <Loaded resource={resource}>
        {(group, { headers }) => {
          const may = offers(headers);
          const shared = { group, address, may, changed };
          const children = group.kind === "book" ? null : CHILDREN[group.kind];
          // Each card's own links follow the role too.
          const role = group.effective_role ?? "";
          return (
            <>
              {children && (
                <Groups
                  key={`groups ${role}`}
                  collection={children}
                  list={url`/api/${children}?limit=9&${group.kind}=${id}`}
                  create={`${address}/${children}`}
                  mayCreate={may("POST", `${address}/${children}`)}
                  partial={group.sees_contents ? undefined : `It may hold ${children} that you may not see.`}
                  quiet
                />
              )}
              {may("GET", `${address}/recipes`) && <Recipes key={`recipes ${role}`} {...shared} />}
              {may("GET", `${address}/members`) && <People key={`people ${role}`} {...shared} />}
              {may("POST", `${address}/invitations`) && <Invitations {...shared} />}
              {!children && may("GET", `${address}/teams`) && <SharedWith key={`teams ${role}`} {...shared} />}
              {may("PATCH", address) && <Settings {...shared} resource={resource} />}
              {may("DELETE", address) && <Delete {...shared} resource={resource} />}
            </>
          );
        }}
      </Loaded>
    </>
  );
}

function GroupHeading({ one, group }: { one: string; group?: WholeGroup }) {
  const overview: [string, string] = ["/books", "Recipe books"];
  if (!group) return <Heading title={one.charAt(0).toUpperCase() + one.slice(1)} back={overview} />;
  const { parent, parent_name, effective_role, role_sources } = group;
  const kind = group.kind === "book" ? "team" : "organisation";
  const holder = parent_name !== null && `the ${kind} ${visible(parent_name)}`;
  const linked = parent && group.parent_visible;
  return (
    <Heading title={group.name} back={linked ? [pageOf({ kind, id: parent }), visible(parent_name ?? "")] : overview}>
      <span class="chip">
        {one} {markOf(group.id)}
      </span>{" "}
      {effective_role && <span class="chip good">your role: {effective_role}</span>} {group.description}
      {holder && <small>It belongs to {holder}.</small>}
      {role_sources.some(({ via }) => via !== "member") && <small>Your access: {describeAll(role_sources)}.</small>}
    </Heading>
  );
}

type Props = GroupProps & { resource: Resource<WholeGroup> };

function Settings({ group, address, resource }: Props) {
  const draft = useDraft(address, { name: group.name, description: group.description });
  async function save() {
    await call("PATCH", address, { body: draft.touched, tag: resource.reply?.tag });
    await resource.refresh();
    return `Saved ${draft.value.name}.`;
  }
  return (
    <Card title="Name and description">
      <Form verb="Save" secondary draft={draft} submit={save} reread={resource.reread}>
        <Text label="Name" required {...bind(draft, "name")} />
        <LongText label="Description" {...bind(draft, "description")} />
      </Form>
    </Card>
  );
}

function consequenceOf({ kind, deletion }: WholeGroup): string {
  const some = (count: number, one: string) => `${count} ${one}${count === 1 ? "" : "s"}`;
  const { recipes = 0, books = 0, teams = 0, shares = 0 } = deletion ?? {};
  const held = kind === "team" ? some(books, "recipe book") : some(teams, "team");
  const sentences = [
    recipes > 0 && `Its ${some(recipes, "recipe")} will be deleted with it.`,
    books + teams > 0 && `Its ${held} will stay, for their own owners and members only.`,
    recipes + books + teams === 0 && "It holds nothing.",
    shares > 0 && `Its people will lose the team's role in ${some(shares, "shared book")}.`,
    "This cannot be undone.",
  ];
  return sentences.filter(Boolean).join(" ");
}

function Delete({ group, address, resource }: Props) {
  async function remove() {
    await call("DELETE", address, { tag: resource.reply?.tag });
    navigate("/books");
    return `Deleted ${group.name}.`;
  }
  return (
    <div class="row end">
      <Button
        class="danger"
        action={remove}
        prepare={resource.reread}
        reread={resource.reread}
        confirm={{ title: `Delete ${visible(group.name)}?`, consequence: consequenceOf(group), verb: "Delete" }}
      >
        Delete this {group.kind}
      </Button>
    </div>
  );
}
