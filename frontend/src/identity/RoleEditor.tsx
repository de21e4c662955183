import { call } from "../api";
import { type Draft, useDraft } from "../form/draft";
import { bind, Check, Choice, type Options, Text } from "../form/fields";
import { Form } from "../form/Form";
import { url } from "../http";
import { navigate } from "../router";
import { Button } from "../ui/Button";
import { Back, Card } from "../ui/layout";
import { visible } from "../ui/names";
import { useWholeList } from "../ui/pages";
import { Loaded, type Resource, useResource } from "../ui/resource";
import { type Role, StateChip } from "./model";

interface Service {
  name: string;
  version: string;
  permissions: string[];
}

/** Each resource is a field, such as `TEA:CUPS`, so that two people's changes to different ones do not collide. */
type Resources = Record<`${string}:${string}`, string>;
type RoleFields = Resources & { identifier: string; name: string; description: string; locked: boolean };

const ROLES = "/api/identity/roles";
const LEVELS = { READ: "Read", EDIT: "Read and edit", FULL: "Everything" };

const resourceOf = (permission: string) => permission.slice(0, permission.lastIndexOf(":")) as keyof Resources;
const resourcesOf = (permissions: string[]) => [...new Set(permissions.map(resourceOf))];
const levelsOf = (resource: string): Options =>
  Object.entries(LEVELS).map(([level, text]) => [`${resource}:${level}`, text]);

export function RolePage({ identifier }: { identifier: string }) {
  const resource = useResource<Role>(ROLES + url`/${identifier}`);
  return (
    <>
      <Back to="/identity/roles">All roles</Back>
      <Loaded resource={resource}>
        {(role) => (
          <Card
            title={visible(role.name)}
            tools={
              <>
                <code>{role.identifier}</code>
                <StateChip state={role.state} />
              </>
            }
          >
            <WithServices resource={resource} />
          </Card>
        )}
      </Loaded>
    </>
  );
}

export function NewRole() {
  return (
    <Card title="Add a role">
      <WithServices />
    </Card>
  );
}

function WithServices({ resource }: { resource?: Resource<Role> }) {
  const services = useWholeList<Service>("/api/identity/permissions");
  return <Loaded resource={services}>{({ items }) => <RoleForm resource={resource} services={items} />}</Loaded>;
}

function RoleForm({ resource, services }: { resource?: Resource<Role>; services: Service[] }) {
  const { body: role, tag } = resource?.reply ?? {};
  const address = role ? ROLES + url`/${role.identifier}` : ROLES;
  const held = role?.permissions ?? [];
  // Also what the role holds of a service that is not running, or a save would take that away.
  const resources = resourcesOf([...services.flatMap((service) => service.permissions), ...held]);
  const highest = (one: string) => levelsOf(one).findLast(([permission]) => held.includes(permission))?.[0] ?? "";
  const draft = useDraft<RoleFields>(address, {
    ...Object.fromEntries(resources.map((one) => [one, highest(one)])),
    identifier: "",
    name: role?.name ?? "",
    description: role?.description ?? "",
    locked: role?.state === "LOCKED",
  });
  const { identifier, name, description, locked } = draft.value;
  const close = () => navigate("/identity/roles");

  async function save() {
    const permissions = resources.map((one) => draft.value[one]).filter(Boolean);
    if (role) {
      const body = {
        name,
        description,
        state: locked ? "LOCKED" : "ACTIVE",
        ...(resources.some((one) => one in draft.touched) && { permissions }),
      };
      await call("PATCH", address, { body, tag });
      await resource?.refresh();
      if (!draft.saved()) close();
    } else {
      await call("POST", address, { body: { identifier, name, description, permissions } });
      if (draft.saved(ROLES + url`/${identifier}`)) navigate(url`/identity/roles/${identifier}`);
      else close();
    }
    return `Saved the role ${name}.`;
  }
  async function remove() {
    await call("DELETE", address, { tag });
    draft.discard();
    close();
    return `Deleted the role ${name}.`;
  }

  const beside = role && (
    <Button
      class="danger"
      action={remove}
      reread={resource?.reread}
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
    <Form
      verb={role ? "Save" : "Add the role"}
      draft={draft}
      submit={save}
      reread={resource?.reread}
      close={close}
      beside={beside}
    >
      <div class="fields">
        {!role && (
          <Text label="Identifier" hint="Small letters, digits and hyphens." required {...bind(draft, "identifier")} />
        )}
        <Text label="Name" required {...bind(draft, "name")} />
      </div>
      <Text label="Description" {...bind(draft, "description")} />
      {services.map((service) => (
        <Permissions key={service.name} service={service} draft={draft} />
      ))}
      {role && (
        <Check
          label="Locked"
          hint="Those who hold it keep it, but nobody else can be given it."
          {...bind(draft, "locked")}
        />
      )}
    </Form>
  );
}

/** One choice per resource, since each level includes those below it. */
function Permissions({ service, draft }: { service: Service; draft: Draft<RoleFields> }) {
  return (
    <fieldset class="tile">
      <legend>
        Permissions of {service.name} <small>version {service.version}</small>
      </legend>
      <div class="fields">
        {resourcesOf(service.permissions).map((resource) => (
          <Choice
            key={resource}
            label={resource}
            options={[["", "Nothing"], ...levelsOf(resource).filter(([level]) => service.permissions.includes(level))]}
            {...bind(draft, resource)}
          />
        ))}
      </div>
    </fieldset>
  );
}
