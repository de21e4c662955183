import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, Check, Choice, LongText, NewPassword, Text } from "../form/fields";
import { Form } from "../form/Form";
import { type Method, url } from "../http";
import { navigate } from "../router";
import { Button } from "../ui/Button";
import { Back, Card } from "../ui/layout";
import { Notice } from "../ui/Notice";
import { Loaded, useResource } from "../ui/resource";
import { KINDS, publicKey, type Role, roleOptions, StateChip, TOTP, type User } from "./model";

export function UserPage({ id, roles }: { id: string; roles: Role[] }) {
  const address = url`/api/identity/users/${id}`;
  const resource = useResource<User>(address);
  const tag = resource.reply?.tag;

  async function change(method: Method, below: string, body?: unknown) {
    await call(method, address + below, { body, tag });
    await resource.refresh();
  }

  return (
    <>
      <Back to="/identity/users">All users</Back>
      <Loaded resource={resource}>
        {(user) => {
          const shared = { user, address, tag, change, reread: resource.reread };
          return (
            <>
              <Particulars {...shared} roles={roles} />
              {user.state !== "EXPIRED" && (
                <div class="pair">
                  {user.type === "USER" ? <Password {...shared} /> : <Key {...shared} />}
                  <Access {...shared} />
                </div>
              )}
            </>
          );
        }}
      </Loaded>
    </>
  );
}

interface Props {
  user: User;
  address: string;
  tag?: string;
  /** Changes the user as they are on show, at or below their address, and reads them anew. */
  change: (method: Method, below: string, body?: unknown) => Promise<void>;
  reread: () => Promise<void>;
}

function Particulars({ user, address, change, reread, roles }: Props & { roles: Role[] }) {
  const draft = useDraft(address, {
    name: user.name,
    email: user.email ?? "",
    role: user.role ?? "",
    totp_required: user.totp_required,
  });
  if (user.state === "EXPIRED" && !draft.dirty) return <p class="empty">{user.username} was deleted.</p>;

  async function save() {
    await change("PATCH", "", { ...draft.touched, ...(draft.touched.email === "" && { email: null }) });
    return `Saved ${user.username}.`;
  }

  const chips = (
    <>
      <span class="chip">{KINDS[user.type].toLowerCase()}</span>
      <StateChip state={user.state} blocked={user.blocked} />
    </>
  );
  return (
    <Card title={user.username} tools={chips}>
      <Form verb="Save" draft={draft} submit={save} reread={reread}>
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

function Password({ user, address, change, reread }: Props) {
  const draft = useDraft(`${address}/password`, { password: "", temporary: true });
  async function save() {
    await change("PUT", "/password", draft.value);
    return `${user.username} has a new password, and is signed out everywhere.`;
  }
  return (
    <Card title="Password">
      <Form verb="Set the password" secondary draft={draft} submit={save} reread={reread}>
        <NewPassword label="New password" required {...bind(draft, "password")} />
        <Check label="They must change it at the next sign-in" {...bind(draft, "temporary")} />
      </Form>
    </Card>
  );
}

function Key({ user, address }: Props) {
  const resource = useResource<{ public_key: string; thumbprint: string }>(`${address}/public-key`, { quiet: true });
  const draft = useDraft(`${address}/public-key`, { public_key: "" });
  async function save() {
    const body = { public_key: publicKey(draft.value.public_key) };
    await call("PUT", `${address}/public-key`, { body, tag: resource.reply?.tag });
    await resource.refresh();
    return `${user.username} has a new key.`;
  }
  return (
    <Card title="Key">
      <Loaded resource={resource}>
        {({ public_key, thumbprint }) => (
          <>
            <code class="prose">{public_key}</code>
            <small>
              Thumbprint: <code>{thumbprint}</code>
            </small>
          </>
        )}
      </Loaded>
      {resource.reply && (
        <Form verb="Replace the key" secondary draft={draft} submit={save} reread={resource.reread}>
          <LongText label="New public key" hint="In PEM." required {...bind(draft, "public_key")} />
        </Form>
      )}
    </Card>
  );
}

function Access({ user, address, tag, change, reread }: Props) {
  const locked = user.state === "LOCKED";

  async function toggleLock() {
    await change("PATCH", "", { state: locked ? "ACTIVE" : "LOCKED" });
    return `${user.username} is ${locked ? "unlocked" : "locked"}.`;
  }
  async function unblock() {
    await change("DELETE", "/block");
    return `${user.username} is unblocked.`;
  }
  async function revoke() {
    await change("POST", "/revocation");
    return `The tokens of ${user.username} are revoked.`;
  }
  async function forgetTotp() {
    await change("DELETE", "/totp");
    return `The second factor of ${user.username} is removed.`;
  }
  async function remove() {
    await call("DELETE", address, { tag });
    navigate("/identity/users");
    return `Deleted ${user.username}.`;
  }

  return (
    <Card title="Access">
      {user.blocked && (
        <Notice
          title="Blocked after too many wrong passwords."
          control={
            <Button action={unblock} reread={reread}>
              Unblock
            </Button>
          }
        />
      )}
      <p class="muted">A locked user cannot sign in until you unlock them. After a revocation they sign in again.</p>
      <div class="row">
        <Button action={toggleLock} reread={reread}>
          {locked ? "Unlock" : "Lock"}
        </Button>
        <Button action={revoke} reread={reread}>
          Revoke their tokens
        </Button>
        {(user.totp_configured || user.totp_required) && (
          <Button
            action={forgetTotp}
            reread={reread}
            confirm={{
              title: "Remove the second factor?",
              consequence: "Use this for a lost phone. Its codes stop working, and the user is signed out everywhere.",
              verb: "Remove",
            }}
          >
            Remove the second factor
          </Button>
        )}
        <Button
          class="danger"
          action={remove}
          reread={reread}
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
