import { call } from "../api";
import { url } from "../http";
import { session } from "../session";
import { Button } from "../ui/Button";
import { Card } from "../ui/layout";
import { Paged, usePages } from "../ui/pages";
import { describeAll, type GroupProps, type RoleSource } from "./model";
import { RolePicker } from "./RolePicker";

interface Member {
  subject: string;
  name: string;
  role: string;
  /** The roles that the caller may give this member. */
  assignable: string[];
  /** The access that stays if they are removed. */
  remaining: RoleSource[] | null;
  etag: string;
}

const INSIDE = {
  organisation: "Roles in its teams stay. ",
  team: "Personal roles in its books stay. ",
  book: "",
};

export function People({ group, address, changed }: GroupProps) {
  const pages = usePages<Member>(`${address}/members?limit=20`, { quiet: true });
  const addressOf = (member: Member) => address + url`/members/${member.subject}`;
  const isMe = (member: Member) => member.subject === session.value.me?.subject;

  const whatStays = ({ remaining }: Member) =>
    remaining?.length ? `This access stays: ${describeAll(remaining)}.` : undefined;

  async function reread() {
    if (await changed()) await pages.refresh();
  }
  async function give(member: Member, role: string) {
    await call("PUT", addressOf(member), { body: { role }, tag: member.etag });
    await reread();
    return `${member.name} is now ${role}. ${whatStays(member) ?? ""}`;
  }
  async function remove(member: Member) {
    await call("DELETE", addressOf(member), { tag: member.etag });
    await reread();
    const stays = whatStays(member);
    if (stays) return `${isMe(member) ? "You have" : `${member.name} has`} no personal role here now. ${stays}`;
    return isMe(member) ? `You left ${group.name}.` : `Removed ${member.name}.`;
  }

  return (
    <Card title="People">
      <Paged pages={pages} of="people" empty="Nobody is here.">
        {(members, may) => (
          <ul class="rows">
            {members.map((member) => {
              const verb = isMe(member) ? "Leave" : "Remove";
              const title = `${verb} ${isMe(member) ? group.name : member.name}`;
              return (
                <li key={member.subject}>
                  <p class="grow">
                    <b>{member.name}</b> {isMe(member) && <span class="chip good">you</span>}
                    {!!member.remaining?.length && <small>also {describeAll(member.remaining)}</small>}
                  </p>
                  <RolePicker
                    holder={member.name}
                    role={member.role}
                    roles={may("PUT", addressOf(member)) ? member.assignable : []}
                    give={(role) => give(member, role)}
                    reread={reread}
                  />
                  {may("DELETE", addressOf(member)) && (
                    <Button
                      label={title}
                      action={() => remove(member)}
                      reread={reread}
                      confirm={{
                        title: `${title}?`,
                        consequence: whatStays(member) ?? `${INSIDE[group.kind]}Coming back takes a new invitation.`,
                        verb,
                      }}
                    >
                      {verb}
                    </Button>
                  )}
                </li>
              );
            })}
          </ul>
        )}
      </Paged>
    </Card>
  );
}
