import { call } from "../api";
import { url } from "../http";
import { navigate } from "../router";
import { Button } from "../ui/Button";
import { Card, Heading } from "../ui/layout";
import { Paged, usePages } from "../ui/pages";
import { Groups } from "./Groups";
import { type Group, type Invitation, pageOf } from "./model";

export function Overview() {
  return (
    <>
      <Heading title="Recipe books">
        Share recipes with people and teams. The policy decides which controls you see.
      </Heading>
      <MyInvitations />
      <Groups collection="books" list="/api/books?limit=9" create="/api/books" />
      <Groups collection="teams" list="/api/teams?limit=9" create="/api/teams" quiet />
      <Groups
        collection="organisations"
        list="/api/organisations?limit=9"
        create="/api/organisations"
        quiet
        withheld="Creating one needs the paid plan"
      />
    </>
  );
}

function MyInvitations() {
  const pages = usePages<Invitation>("/api/invitations?limit=5", { quiet: true });
  if (!pages.problem && pages.number === 1 && !pages.reply?.body.items.length) return null;

  async function accept({ id }: Invitation) {
    const { body: group } = await call<Group>("POST", url`/api/invitations/${id}/acceptance`);
    navigate(pageOf(group));
    return `You joined ${group.name}.`;
  }
  async function decline({ id, to }: Invitation) {
    await call("DELETE", url`/api/invitations/${id}`);
    await pages.refresh();
    return `You declined to join ${to.name}.`;
  }

  return (
    <Card title="You are invited">
      <Paged pages={pages} of="your invitations" empty="No invitations.">
        {(invitations) => (
          <ul class="rows">
            {invitations.map((invitation) => (
              <li key={invitation.id}>
                <p class="grow">
                  <b>{invitation.to.name}</b>
                  <small>
                    {invitation.invited_by} invites you to this {invitation.to.kind} as {invitation.role}
                  </small>
                </p>
                <Button
                  class="primary"
                  label={`Accept ${invitation.to.name}`}
                  action={() => accept(invitation)}
                  reread={pages.refresh}
                >
                  Accept
                </Button>
                <Button
                  label={`Decline ${invitation.to.name}`}
                  action={() => decline(invitation)}
                  reread={pages.refresh}
                >
                  Decline
                </Button>
              </li>
            ))}
          </ul>
        )}
      </Paged>
    </Card>
  );
}
