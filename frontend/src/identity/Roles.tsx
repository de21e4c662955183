import { url } from "../http";
import { Link } from "../router";
import { Icon } from "../ui/Icon";
import { Card } from "../ui/layout";
import { type Role, roleName, StateChip } from "./model";

export function Roles({ roles }: { roles: Role[] }) {
  const add = (
    <Link to="/identity/new-role" class="button primary">
      <Icon name="plus" />
      Add a role
    </Link>
  );
  return (
    <Card title="Roles" tools={add}>
      <ul class="rows">
        {roles.map((role) => (
          <li key={role.identifier}>
            <div class="grow stack">
              <p>
                <Link to={url`/identity/roles/${role.identifier}`}>
                  <b>{roleName(role, roles)}</b>
                </Link>
                <small>{role.description}</small>
              </p>
              <ul class="chips" aria-label={`Permissions of ${roleName(role, roles)}`}>
                {role.permissions.map((permission) => (
                  <li key={permission} class="chip">
                    {permission}
                  </li>
                ))}
              </ul>
            </div>
            <StateChip state={role.state} />
          </li>
        ))}
      </ul>
    </Card>
  );
}
