import { useState } from "preact/hooks";
import { call } from "../api";
import { useDraft } from "../drafts";
import { url } from "../http";
import { navigate } from "../router";
import { Button } from "../ui/Button";
import { bind, Check, Choice, Form, LongText, NewPassword, Text } from "../ui/Form";
import { Card } from "../ui/layout";
import { Loaded, useResource } from "../ui/resource";
import { KINDS, type Role, roleOptions, StateChip, type User } from "./model";

const TOTP = { label: "Require a second factor (TOTP)", hint: "Keycloak sets it up at the next sign-in." };

export function NewUser({ roles }: { roles: Role[] }) {
  const draft = useDraft("new-user", {
    type: "USER",
    username: "",
    name: "",
    email: "",
    role: "",
    totp_required: false,
    public_key: "",
  });
  const [password, setPassword] = useState("");
  const { type, username, name, email, role, totp_required, public_key } = draft.value;

  async function add() {
    const particulars = type === "USER" ? { password, totp_required, ...(email && { email }) } : { public_key };
    const { body: user } = await call<User>("POST", "/api/identity/users", {
      body: { type, username: username.trim(), name, role, ...particulars },
    });
    draft.discard();
    navigate(url`/identity/users/${user.id}`);
    return `Added ${user.username}.`;
  }

  return (
    <Card title="Add a user">
      <Form verb="Add the user" submit={add}>
        <div class="fields">
          <Choice label="Kind" options={Object.entries(KINDS)} {...bind(draft, "type")} />
          <Text label="User name" required {...bind(draft, "username")} />
          <Text label="Full name" required {...bind(draft, "name")} />
          <Choice label="Role" required options={roleOptions(roles)} {...bind(draft, "role")} />
          {type === "USER" && (
            <>
              <Text label="E-mail" hint="Optional." {...bind(draft, "email")} />
              <NewPassword label="Password" required value={password} set={setPassword} />
            </>
          )}
        </div>
        {type === "USER" ? (
          <Check {...TOTP} {...bind(draft, "totp_required")} />
        ) : (
          <LongText
            label="Public key"
            hint="In PEM. The program keeps the private key."
            required
            {...bind(draft, "public_key")}
          />
        )}
      </Form>
    </Card>
  );
}

export function UserPage({ id, roles }: { id: string; roles: Role[] }) {
  const address = url`/api/identity/users/${id}`;
  const resource = useResource<User>(address);
  return (
    <Loaded resource={resource}>
      {(user) => {
        const shared = { user, address, changed: resource.refresh };
        if (user.state === "EXPIRED") return <p class="empty">{user.username} was deleted.</p>;
        return (
          <>
            <Particulars {...shared} roles={roles} />
            <div class={user.type === "USER" ? "pair" : undefined}>
              {user.type === "USER" && <Password {...shared} />}
              <Access {...shared} />
            </div>
          </>
        );
      }}
    </Loaded>
  );
}

interface Props {
  user: User;
  address: string;
  changed: () => Promise<void>;
}

function Particulars({ user, address, changed, roles }: Props & { roles: Role[] }) {
  const draft = useDraft(address, {
    name: user.name,
    email: user.email ?? "",
    role: user.role ?? "",
    totp_required: user.totp_required,
  });

  async function save() {
    // Only what was touched, so that another administrator's change to the rest stands.
    await call("PATCH", address, { body: { ...draft.touched, ...(draft.touched.email === "" && { email: null }) } });
    await changed();
    draft.discard();
    return `Saved ${user.username}.`;
  }

  const chips = (
    <>
      <span class="chip">{KINDS[user.type].toLowerCase()}</span>
      <StateChip state={user.state} />
    </>
  );
  return (
    <Card title={user.username} tools={chips}>
      <Form verb="Save" submit={save}>
        <div class="fields">
          <Text label="Full name" required {...bind(draft, "name")} />
          {user.type === "USER" && <Text label="E-mail" {...bind(draft, "email")} />}
          <Choice
            label="Role"
            hint="With a new role they have to sign in again."
            options={roleOptions(roles, user.role)}
            {...bind(draft, "role")}
          />
        </div>
        {user.type === "USER" && (
          <Check {...TOTP} {...(user.totp_configured && { hint: "It is set up." })} {...bind(draft, "totp_required")} />
        )}
      </Form>
    </Card>
  );
}

function Password({ user, address }: Props) {
  const [password, setPassword] = useState("");
  const [temporary, setTemporary] = useState(true);
  async function save() {
    await call("PUT", `${address}/password`, { body: { password, temporary } });
    setPassword("");
    return `${user.username} has a new password.`;
  }
  return (
    <Card title="Password">
      <Form verb="Set the password" secondary submit={save}>
        <NewPassword label="New password" required value={password} set={setPassword} />
        <Check label="They must change it at the next sign-in" value={temporary} set={setTemporary} />
      </Form>
    </Card>
  );
}

function Access({ user, address, changed }: Props) {
  const locked = user.state === "LOCKED";

  async function toggleLock() {
    await call("PATCH", address, { body: { state: locked ? "ACTIVE" : "LOCKED" } });
    await changed();
    return `${user.username} is ${locked ? "unlocked" : "locked"}.`;
  }
  async function revoke() {
    await call("POST", `${address}/revocation`);
    return `The tokens of ${user.username} are revoked.`;
  }
  async function forgetTotp() {
    await call("DELETE", `${address}/totp`);
    await changed();
    return `The second factor of ${user.username} is removed.`;
  }
  async function remove() {
    await call("DELETE", address);
    navigate("/identity/users");
    return `Deleted ${user.username}.`;
  }

  return (
    <Card title="Access">
      <p class="muted">A locked user cannot sign in until you unlock them. After a revocation they sign in again.</p>
      <div class="row">
        <Button action={toggleLock}>{locked ? "Unlock" : "Lock"}</Button>
        <Button action={revoke}>Revoke their tokens</Button>
        {user.totp_configured && (
          <Button
            action={forgetTotp}
            confirm={{
              title: "Remove the second factor?",
              consequence: "Use this for a lost phone. Its codes stop working.",
              verb: "Remove",
            }}
          >
            Remove the second factor
          </Button>
        )}
        <Button
          class="danger"
          action={remove}
          confirm={{
            title: `Delete ${user.username}?`,
            consequence: "This cannot be undone. Locking can.",
            verb: "Delete",
          }}
        >
          Delete
        </Button>
      </div>
    </Card>
  );
}
