import { Lack, Locked, useLack } from "../kitchen/needs";
import { Link } from "../router";
import { Heading, NotFound } from "../ui/layout";
import { useWholeList } from "../ui/pages";
import { Loaded } from "../ui/resource";
import { Audit } from "./Audit";
import type { Role } from "./model";
import { NewUser } from "./NewUser";
import { Keys, RevokeEverything } from "./Revocation";
import { NewRole, RolePage } from "./RoleEditor";
import { Roles } from "./Roles";
import { Lifetimes, PasswordRules } from "./Rules";
import { UserPage } from "./UserPage";
import { Users } from "./Users";

const TABS: [text: string, topic: string, ...others: string[]][] = [
  ["Users", "users", "new-user"],
  ["Roles", "roles", "new-role"],
  ["Passwords", "passwords"],
  ["Tokens", "tokens"],
  ["Audit", "audit"],
];

export function Identity({ topic = "users", id }: { topic?: string; id?: string }) {
  const lack = useLack("inspect");
  const lacksChange = useLack("administer");
  const roles = useWholeList<Role>("/api/identity/roles?limit=100", { wait: lack !== null });
  if (!TABS.some(([, ...topics]) => topics.includes(topic))) return <NotFound />;
  return (
    <>
      <Heading title="Identity">Who may sign in, what their role permits, and what was done.</Heading>
      <nav class="tabs" aria-label="Identity">
        {TABS.map(([text, ...topics]) => (
          <Link key={text} to={`/identity/${topics[0]}`} current={topics.includes(topic)}>
            {text}
          </Link>
        ))}
      </nav>
      {!lack && lacksChange && <Lack text={"Your role may read all of this, but not change it."} />}
      {lack && !roles.reply && !roles.problem ? (
        <Locked text={lack} attempt={roles.retry} />
      ) : (
        <Loaded resource={roles}>{({ items }) => <Topic topic={topic} id={id} roles={items} />}</Loaded>
      )}
    </>
  );
}

function Topic({ topic, id, roles }: { topic: string; id?: string; roles: Role[] }) {
  switch (topic) {
    case "users":
      return id ? <UserPage id={id} roles={roles} /> : <Users roles={roles} />;
    case "new-user":
      return <NewUser roles={roles} />;
    case "roles":
      return id ? <RolePage identifier={id} /> : <Roles roles={roles} />;
    case "new-role":
      return <NewRole />;
    case "passwords":
      return <PasswordRules />;
    case "tokens":
      return (
        <>
          <Lifetimes />
          <Keys />
          <RevokeEverything />
        </>
      );
    default:
      return <Audit />;
  }
}
