import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, Check, Choice, LongText, NewPassword, Text } from "../form/fields";
import { Form } from "../form/Form";
import { url } from "../http";
import { navigate } from "../router";
import { Card } from "../ui/layout";
import { KINDS, publicKey, type Role, roleOptions, TOTP, type User } from "./model";

export function NewUser({ roles }: { roles: Role[] }) {
  const draft = useDraft("new-user", {
    type: "USER",
    username: "",
    name: "",
    email: "",
    role: "",
    password: "",
    totp_required: false,
    public_key: "",
  });
  const { type, username, name, email, role, password, totp_required, public_key } = draft.value;

  async function add() {
    const particulars =
      type === "USER" ? { password, totp_required, ...(email && { email }) } : { public_key: publicKey(public_key) };
    const { body: user } = await call<User>("POST", "/api/identity/users", {
      body: { type, username: username.trim(), name, role, ...particulars },
    });
    draft.saved(url`/api/identity/users/${user.id}`);
    navigate(url`/identity/users/${user.id}`);
    return `Added ${user.username}.`;
  }

  return (
    <Card title="Add a user">
      <Form verb="Add the user" draft={draft} submit={add} close={() => navigate("/identity/users")}>
        <div class="fields">
          <Choice label="Kind" options={Object.entries(KINDS)} {...bind(draft, "type")} />
          <Text label="User name" required {...bind(draft, "username")} />
          <Text label="Full name" required {...bind(draft, "name")} />
          <Choice label="Role" required options={roleOptions(roles)} {...bind(draft, "role")} />
          {type === "USER" && (
            <>
              <Text label="E-mail" hint="Optional." {...bind(draft, "email")} />
              <NewPassword label="Password" required {...bind(draft, "password")} />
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
