import { call } from "../api";
import { useDraft } from "../drafts";
import { url } from "../http";
import { Link, navigate } from "../router";
import { Button } from "../ui/Button";
import { bind, Check, Choice, Form, Text } from "../ui/Form";
import { Icon } from "../ui/Icon";
import { Card } from "../ui/layout";
import { useWholeList } from "../ui/pages";
import { Loaded } from "../ui/resource";
import { type Role, StateChip } from "./model";

interface Service {
  name: string;
  version: string;
  permissions: string[];
}

const LEVELS = { READ: "Read", EDIT: "Read and edit", FULL: "Everything" };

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
                  <b>{role.name}</b>
                </Link>
                <small>{role.description}</small>
              </p>
              <ul class="chips" aria-label={`Permissions of ${role.name}`}>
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

export function RoleEditor({ role }: { role?: Role }) {
  const services = useWholeList<Service>("/api/identity/permissions");
  const address = role ? url`/api/identity/roles/${role.identifier}` : "/api/identity/roles";
  const draft = useDraft(address, {
    identifier: "",
    name: role?.name ?? "",
    description: role?.description ?? "",
    permissions: role?.permissions ?? [],
    state: role?.state,
  });
  const { name, permissions, state } = draft.value;

  function done(outcome: string) {
    draft.discard();
    navigate("/identity/roles");
    return outcome;
  }
  async function save() {
    await (role ? call("PATCH", address, { body: draft.touched }) : call("POST", address, { body: draft.value }));
    return done(`Saved the role ${name}.`);
  }
  async function remove() {
    await call("DELETE", address);
    return done(`Deleted the role ${name}.`);
  }

  const beside = role && (
    <Button
      class="danger"
      action={remove}
      confirm={{
        title: `Delete the role ${role.name}?`,
        consequence: "It then grants nothing to those who hold it. This cannot be undone.",
        verb: "Delete",
      }}
    >
      Delete
    </Button>
  );
  return (
    <Card title={role ? role.name : "Add a role"}>
      <Form verb={role ? "Save" : "Add the role"} submit={save} beside={beside}>
        <div class="fields">
          {!role && (
            <Text
              label="Identifier"
              hint="Small letters, digits and hyphens."
              required
              {...bind(draft, "identifier")}
            />
          )}
          <Text label="Name" required {...bind(draft, "name")} />
        </div>
        <Text label="Description" {...bind(draft, "description")} />
        <Loaded resource={services}>
          {({ items }) =>
            items.map((service) => (
              <Permissions
                key={service.name}
                service={service}
                held={permissions}
                set={(permissions) => draft.change({ permissions })}
              />
            ))
          }
        </Loaded>
        {role && (
          <Check
            label="Locked"
            hint="Those who hold it keep it, but nobody else can be given it."
            value={state === "LOCKED"}
            set={(locked) => draft.change({ state: locked ? "LOCKED" : "ACTIVE" })}
          />
        )}
      </Form>
    </Card>
  );
}

/** One choice per resource, since each level includes those below it. */
function Permissions({ service, held, set }: { service: Service; held: string[]; set: (held: string[]) => void }) {
  const resourceOf = (permission: string) => permission.slice(0, permission.lastIndexOf(":"));
  return (
    <fieldset class="tile">
      <legend>
        Permissions of {service.name} <small>version {service.version}</small>
      </legend>
      <div class="fields">
        {[...new Set(service.permissions.map(resourceOf))].map((resource) => {
          const offered = Object.entries(LEVELS)
            .map(([level, text]): [string, string] => [`${resource}:${level}`, text])
            .filter(([permission]) => service.permissions.includes(permission));
          const others = held.filter((permission) => resourceOf(permission) !== resource);
          return (
            <Choice
              key={resource}
              label={resource}
              options={[["", "Nothing"], ...offered]}
              value={offered.findLast(([permission]) => held.includes(permission))?.[0] ?? ""}
              set={(permission) => set(permission ? [...others, permission] : others)}
            />
          );
        })}
      </div>
    </fieldset>
  );
}
