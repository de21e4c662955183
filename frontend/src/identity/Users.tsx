import { useState } from "preact/hooks";
import { url } from "../http";
import { Link } from "../router";
import { Form, Text } from "../ui/Form";
import { Icon } from "../ui/Icon";
import { Card, Table } from "../ui/layout";
import { Paged, usePages } from "../ui/pages";
import { KINDS, type Role, StateChip, type User } from "./model";

export function Users({ roles }: { roles: Role[] }) {
  const [typed, setTyped] = useState("");
  const [search, setSearch] = useState("");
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
      <Form verb="Search" class="inline" secondary submit={() => setSearch(typed.trim())}>
        <Text label="Find a user" value={typed} set={setTyped} />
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
                    <small>{user.name}</small>
                  </p>
                </td>
                <td data-label="Kind">{KINDS[user.type]}</td>
                <td data-label="Role">
                  {roles.find((role) => role.identifier === user.role)?.name ?? user.role ?? "No role"}
                </td>
                <td data-label="State">
                  <StateChip state={user.state} />
                </td>
              </tr>
            ))}
          </Table>
        )}
      </Paged>
    </Card>
  );
}
