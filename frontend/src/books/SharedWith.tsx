import { call, type CallOptions } from "../api";
import { useDraft } from "../form/draft";
import { bind, Choice, type Options } from "../form/fields";
import { Form } from "../form/Form";
import { Problem, url } from "../http";
import { offers } from "../links";
import { Button } from "../ui/Button";
import { Card } from "../ui/layout";
import { distinct, visible } from "../ui/names";
import { Paged, usePages, useWholeList } from "../ui/pages";
import { asOptions, type Group, type GroupProps, markOf } from "./model";
import { RolePicker } from "./RolePicker";

interface Share {
  team: string;
  name: string;
  parent_name: string | null;
  role: string;
  /** The book is this team's own, which gives its people access without a share. */
  owning: boolean;
  etag: string;
}

const ROLES = ["admin", "member", "guest"];

const whichTeam = (id: string, organisation: string | null) => [organisation, markOf(id)].filter(Boolean).join(" ");

/** The teams that hold a role on a book. */
export function SharedWith({ group, address, changed }: GroupProps) {
  const list = `${address}/teams`;
  const pages = usePages<Share>(list, { quiet: true });
  const addressOf = (team: string) => list + url`/${team}`;
  const may = offers(pages.reply?.headers);
  const owner = group.parent_name;

  async function reread() {
    if (await changed()) await pages.refresh();
  }
  async function change(method: "PUT" | "DELETE", team: string, options: CallOptions) {
    await call(method, addressOf(team), options);
    await reread();
  }
  async function give({ team, etag }: Share, role: string) {
    await change("PUT", team, { body: { role }, tag: etag });
    return `The team is now ${role} here.`;
  }
  async function remove({ team, name, owning, etag }: Share) {
    await change("DELETE", team, { tag: etag });
    return owning
      ? `The share is gone. The book belongs to ${name}, so its people keep their access.`
      : `Removed ${name}.`;
  }
  async function share(team: string, role: string) {
    // Sharing must never replace a role that a colleague has just given.
    await change("PUT", team, { body: { role }, headers: { "If-None-Match": "*" } }).catch(async (error: unknown) => {
      if (Problem.from(error).status !== 412) throw error;
      await pages.refresh();
      throw Problem.at("team", "This team has a role here already. Change it in the list.");
    });
    return `The team is now ${role} here.`;
  }

  return (
    <Card title="Shared with teams">
      {owner !== null && (
        <p class="muted">The book belongs to the team {visible(owner)}, whose people have access without a share.</p>
      )}
      <Paged pages={pages} of="teams" empty={`Not shared with any ${owner === null ? "" : "other "}team.`}>
        {(shares) => (
          <ul class="rows">
            {shares.map((share) => {
              const name = distinct(share, shares, markOf(share.team));
              return (
                <li key={share.team}>
                  <p class="grow">
                    <b>{visible(share.name)}</b>
                    <small>{whichTeam(share.team, share.parent_name)}</small>
                  </p>
                  <RolePicker
                    holder={name}
                    role={share.role}
                    roles={may("PUT", addressOf(share.team)) ? ROLES : []}
                    give={(role) => give(share, role)}
                    reread={reread}
                  />
                  {may("DELETE", addressOf(share.team)) && (
                    <Button label={`Remove ${name}`} action={() => remove(share)} reread={reread}>
                      Remove
                    </Button>
                  )}
                </li>
              );
            })}
          </ul>
        )}
      </Paged>
      {may("PUT", `${list}/{team}`) && <ShareForm form={list} share={share} />}
    </Card>
  );
}

function ShareForm({ form, share }: { form: string; share: (team: string, role: string) => Promise<string> }) {
  const teams = useWholeList<Group>("/api/teams?limit=100").reply?.body.items ?? [];
  const draft = useDraft(form, { team: "", role: "member" });
  if (teams.length === 0) return null;

  const options: Options = teams.map((team) => [team.id, distinct(team, teams, whichTeam(team.id, team.parent_name))]);
  return (
    <Form verb="Share" class="inline" secondary draft={draft} submit={() => share(draft.value.team, draft.value.role)}>
      <Choice label="Team" required options={[["", "Choose a team"], ...options]} {...bind(draft, "team")} />
      <Choice label="Role" options={asOptions(ROLES)} {...bind(draft, "role")} />
    </Form>
  );
}
