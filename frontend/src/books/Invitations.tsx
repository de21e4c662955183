import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, Choice, Text } from "../form/fields";
import { Form } from "../form/Form";
import { url } from "../http";
import { Button } from "../ui/Button";
import { Card } from "../ui/layout";
import { Moment } from "../ui/Moment";
import { Paged, usePages } from "../ui/pages";
import { asOptions, type GroupProps, type Invitation } from "./model";

export function Invitations({ group, address }: GroupProps) {
  const list = `${address}/invitations`;
  const pages = usePages<Invitation>(`${list}?limit=10`, { quiet: true });
  const draft = useDraft(list, { username: "", role: "member" });
  const roles = group.kind === "organisation" ? ["admin", "member"] : ["admin", "member", "guest"];

  async function invite() {
    const { body } = await call<Invitation>("POST", list, {
      body: { ...draft.value, username: draft.value.username.trim() },
    });
    await pages.refresh();
    return `The invitation waits for whoever signs in with the user name ${body.username}. Nobody is notified, so tell them.`;
  }
  async function withdraw({ id, username }: Invitation) {
    await call("DELETE", list + url`/${id}`);
    await pages.refresh();
    return `Withdrew the invitation for ${username}.`;
  }

  return (
    <Card title="Invitations">
      <Form verb="Invite" class="inline" secondary draft={draft} submit={invite}>
        <Text label="User name" required {...bind(draft, "username")} />
        <Choice label="Role" options={asOptions(roles)} {...bind(draft, "role")} />
      </Form>
      <small>
        Give the name that they sign in with. It is not checked, and no e-mail is sent, so a wrong name reaches nobody.
      </small>
      <Paged pages={pages} of="invitations" empty="No invitation is open.">
        {(invitations) => (
          <ul class="rows">
            {invitations.map((invitation) => (
              <li key={invitation.id}>
                <p class="grow">
                  <b>{invitation.username}</b>
                  <small>
                    invited by {invitation.invited_by}, open until <Moment at={invitation.expires_at} />
                  </small>
                </p>
                <span class="chip">{invitation.role}</span>
                <Button
                  label={`Withdraw the invitation for ${invitation.username}`}
                  action={() => withdraw(invitation)}
                  reread={pages.refresh}
                >
                  Withdraw
                </Button>
              </li>
            ))}
          </ul>
        )}
      </Paged>
    </Card>
  );
}
