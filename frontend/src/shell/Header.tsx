import { config, hasFeature } from "../config";
import { Link, path } from "../router";
import { CARRY_ON, session, signIn, signOut } from "../session";
import { useStore } from "../store";
import { Button } from "../ui/Button";
import { Icon } from "../ui/Icon";
import { summary } from "./configurations";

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
      <Switch signedIn={!!me?.subject && !ended} />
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

function Switch({ signedIn }: { signedIn: boolean }) {
  const running = Object.entries(config.demo?.configurations ?? { [config.name]: "/" });
  return (
    <>
      <button type="button" class="switch" popovertarget="configurations">
        <small>Configuration</small> <b>{config.name}</b>
        <Icon name="down" />
      </button>
      <nav id="configurations" class="card" popover="auto" aria-label="Configurations">
        <ul>
          {running.map(([name, address]) => (
            <li key={name}>
              <a href={address + (signedIn ? CARRY_ON : "")} aria-current={name === config.name}>
                <b>
                  {name} {name === config.name && <Icon name="check" />}
                </b>{" "}
                <small>{summary(name)}</small>
              </a>
            </li>
          ))}
        </ul>
        <small>These are running now. One sign-in serves them all.</small>
      </nav>
    </>
  );
}
