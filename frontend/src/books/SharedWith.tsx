import { call } from "../api";
import { useDraft } from "../drafts";
import { url } from "../http";
import { Button } from "../ui/Button";
import { bind, Choice, Form } from "../ui/Form";
import { Card } from "../ui/layout";
import { Paged, usePages, useWholeList } from "../ui/pages";
import { offers } from "../links";
import { asOptions, type Group, type GroupProps } from "./model";
import { RolePicker } from "./RolePicker";

interface Share {
  team: string;
  name: string;
  role: string;
}

const ROLES = ["admin", "member", "guest"];

/** The teams that hold a role on a book. */
export function SharedWith({ address }: GroupProps) {
  const list = `${address}/teams`;
  const pages = usePages<Share>(list, { quiet: true });
  const addressOf = (team: string) => list + url`/${team}`;
  const may = offers(pages.reply?.headers);

  async function give(team: string, role: string) {
    await call("PUT", addressOf(team), { body: { role } });
    await pages.refresh();
    return `The team is now ${role} here.`;
  }
  async function remove({ team, name }: Share) {
    await call("DELETE", addressOf(team));
    await pages.refresh();
    return `Removed ${name}.`;
  }

  return (
    <Card title="Shared with teams">
      <Paged pages={pages} of="teams" empty="Not shared with any team.">
        {(shares) => (
          <ul class="rows">
            {shares.map((share) => (
              <li key={share.team}>
                <b class="grow">{share.name}</b>
                <RolePicker
                  holder={share.name}
                  role={share.role}
                  roles={may("PUT", addressOf(share.team)) ? ROLES : []}
                  give={(role) => give(share.team, role)}
                />
                {may("DELETE", addressOf(share.team)) && (
                  <Button label={`Remove ${share.name}`} action={() => remove(share)}>
                    Remove
                  </Button>
                )}
              </li>
            ))}
          </ul>
        )}
      </Paged>
      {may("PUT", `${list}/{team}`) && <ShareForm form={list} give={give} />}
    </Card>
  );
}

function ShareForm({ form, give }: { form: string; give: (team: string, role: string) => Promise<string> }) {
  const teams = useWholeList<Group>("/api/teams?limit=100").reply?.body.items ?? [];
  const draft = useDraft(form, { team: "", role: "member" });
  if (teams.length === 0) return null;

  async function share() {
    const outcome = await give(draft.value.team, draft.value.role);
    draft.discard();
    return outcome;
  }

  return (
    <Form verb="Share" class="inline" secondary submit={share}>
      <Choice
        label="Team"
        required
        options={[["", "Choose a team"], ...teams.map((team): [string, string] => [team.id, team.name])]}
        {...bind(draft, "team")}
      />
      <Choice label="Role" options={asOptions(ROLES)} {...bind(draft, "role")} />
    </Form>
  );
}
