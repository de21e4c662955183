import { config } from "../config";
import { session, signIn } from "../session";
import { useStore } from "../store";
import { Button } from "../ui/Button";
import { Card } from "../ui/layout";

export function Accounts() {
  const { me, ended } = useStore(session);
  const accounts = config.demo?.accounts ?? [];
  const passwords = new Set(accounts.map((account) => account.password));
  const [shared] = passwords.size === 1 ? passwords : [];
  if (accounts.length === 0) return null;
  return (
    <Card title="Demo accounts" tools={shared && <Password text={shared} />}>
      <ul class="rows">
        {accounts.map(({ username, password, may }) => (
          <li key={username}>
            <div class="grow">
              <b>{username}</b>
              <p class="muted">May {may}.</p>
            </div>
            {!shared && <Password text={password} />}
            {me && !ended ? (
              me.name === username && <span class="chip good">you</span>
            ) : (
              <Button label={`Sign in as ${username}`} action={() => signIn({ login_hint: username })}>
                Sign in
              </Button>
            )}
          </li>
        ))}
      </ul>
      {me?.subject && !ended && <small>Sign out to try another account.</small>}
    </Card>
  );
}

function Password({ text }: { text: string }) {
  async function copy() {
    await navigator.clipboard.writeText(text);
    return "The password is copied.";
  }
  return (
    <span class="row">
      <small>Password</small>
      <code class="password">{text}</code>
      {isSecureContext && (
        <Button label="Copy the password" action={copy}>
          Copy
        </Button>
      )}
    </span>
  );
}
