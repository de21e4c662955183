import { useDraft } from "../form/draft";
import { bind, Text } from "../form/fields";
import { Form } from "../form/Form";
import { url } from "../http";
import { Link } from "../router";
import { Icon } from "../ui/Icon";
import { Card, Table } from "../ui/layout";
import { Paged, usePages } from "../ui/pages";
import { useRemembered } from "../ui/remembered";
import { KINDS, type Role, roleName, StateChip, type User } from "./model";

export function Users({ roles }: { roles: Role[] }) {
  const [search, setSearch] = useRemembered("find-a-user", "");
  const draft = useDraft("find-a-user", { search });
  const nameOf = (held: string | null) => {
    const role = roles.find(({ identifier }) => identifier === held);
    return role ? roleName(role, roles) : (held ?? "No role");
  };
  const pages = usePages<User>(
    `/api/identity/users?${new URLSearchParams({ limit: "15", ...(search && { search }) })}`,
  );
  const add = (
    <Link to="/identity/new-user" class="button primary">
      <Icon name="plus" />
      Add a user
    </Link>
  );
  return (
    <Card title="Users" tools={add}>
      <Form
        verb="Search"
        class="inline"
        secondary
        draft={draft}
        submit={() => setSearch(draft.value.search.trim())}
        close={search ? () => setSearch("") : undefined}
      >
        <Text label="Find a user" {...bind(draft, "search")} />
      </Form>
      <Paged pages={pages} of="users" empty="No user matches.">
        {(users) => (
          <Table columns={["User", "Kind", "Role", "State"]}>
            {users.map((user) => (
              <tr key={user.id}>
                <td>
                  <p>
                    <Link to={url`/identity/users/${user.id}`}>
                      <b>{user.username}</b>
                    </Link>
                    <small>{[user.name, user.email].filter(Boolean).join(" · ")}</small>
                  </p>
                </td>
                <td data-label="Kind">{KINDS[user.type]}</td>
                <td data-label="Role">{nameOf(user.role)}</td>
                <td data-label="State">
                  <StateChip state={user.state} blocked={user.blocked} />
                </td>
              </tr>
            ))}
          </Table>
        )}
      </Paged>
    </Card>
  );
}
