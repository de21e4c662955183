import { config, hasFeature } from "../config";
import { Link, path } from "../router";
import { session, signIn, signOut } from "../session";
import { useStore } from "../store";
import { Button } from "../ui/Button";
import { Switch } from "./Switch";

export function Header() {
  const { me, ended } = useStore(session);
  const section = useStore(path).split("/")[1] ?? "";
  const tab = (to: string, text: string, ...others: string[]) => (
    <Link to={to} current={[to.slice(1), ...others].includes(section)}>
      {text}
    </Link>
  );
  return (
    <header class="top">
      <Link to="/" class="brand">
        <img src="/favicon.svg" alt="" width={32} height={32} />
        <span>Teapot</span>
      </Link>
      <Switch />
      <nav class="tabs" aria-label="Sections">
        {tab("/", "Kitchen", "teas", "new-tea")}
        {hasFeature("books") && tab("/books", "Recipe books", "teams", "organisations")}
        {hasFeature("identity") && tab("/identity", "Identity")}
        {!!config.demo?.accounts?.length && tab("/accounts", "Demo accounts")}
      </nav>
      {config.mode !== "none" &&
        (me && !ended ? (
          <Button key="out" class="session" action={signOut}>
            Sign out
          </Button>
        ) : (
          <Button key="in" class="session primary" action={() => signIn()}>
            Sign in
          </Button>
        ))}
    </header>
  );
}
