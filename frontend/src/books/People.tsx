import { call } from "../api";
import { url } from "../http";
import { navigate } from "../router";
import { session } from "../session";
import { Button } from "../ui/Button";
import { Card } from "../ui/layout";
import { Paged, usePages } from "../ui/pages";
import type { GroupProps } from "./model";
import { RolePicker } from "./RolePicker";

interface Member {
  subject: string;
  name: string;
  role: string;
  /** The roles that the caller may give this member. */
  assignable: string[];
}

export function People({ group, address, changed }: GroupProps & { changed: () => Promise<void> }) {
  const pages = usePages<Member>(`${address}/members?limit=20`, { quiet: true });
  const addressOf = (member: Member) => address + url`/members/${member.subject}`;
  const isMe = (member: Member) => member.subject === session.value.me?.subject;

  async function give(member: Member, role: string) {
    await call("PUT", addressOf(member), { body: { role } });
    // The caller's own role may be what changed, and with it every control on the page.
    await Promise.all([pages.refresh(), changed()]);
    return `${member.name} is now ${role}.`;
  }
  async function remove(member: Member) {
    await call("DELETE", addressOf(member));
    if (!isMe(member)) {
      await pages.refresh();
      return `Removed ${member.name}.`;
    }
    navigate("/books");
    return `You left ${group.name}.`;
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
                  </p>
                  <RolePicker
                    holder={member.name}
                    role={member.role}
                    roles={may("PUT", addressOf(member)) ? member.assignable : []}
                    give={(role) => give(member, role)}
                  />
                  {may("DELETE", addressOf(member)) && (
                    <Button
                      label={title}
                      action={() => remove(member)}
                      confirm={{ title: `${title}?`, consequence: "Coming back takes a new invitation.", verb }}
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
