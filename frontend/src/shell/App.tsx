import { useErrorBoundary, useLayoutEffect, useRef } from "preact/hooks";
import { config } from "../config";
import { Problem } from "../http";
import { path } from "../router";
import { session, signIn } from "../session";
import { useStore } from "../store";
import { Trace } from "../trace/Trace";
import { Button } from "../ui/Button";
import { Failure } from "../ui/Failure";
import { Icon } from "../ui/Icon";
import { Toast } from "../ui/Toast";
import { Header } from "./Header";
import { View } from "./View";
import { Who } from "./Who";

export function App() {
  const { me, ended, problem } = useStore(session);
  const address = useStore(path);
  const main = useRef<HTMLElement>(null);
  const shown = useRef(address);
  // As after a real page load: start at the top, for the eye and for the keyboard.
  useLayoutEffect(() => {
    if (shown.current === address) return;
    shown.current = address;
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [address]);

  return (
    <>
      <a class="skip button" href="#main">
        Skip to the content
      </a>
      <Header />
      <div class="columns">
        <main id="main" ref={main} tabIndex={-1}>
          {config.mode === "none" && <Unsecured />}
          {ended && <Ended />}
          <Failure problem={problem} retry={() => location.reload()} />
          <SafeView key={`${me?.subject ?? ""} ${address}`} path={address} signedIn={me !== null} />
        </main>
        <aside aria-label="Behind the scenes">
          <Trace />
          <Who />
        </aside>
      </div>
      <Toast />
    </>
  );
}

/** A reply of an unexpected shape costs one view, not the page. */
function SafeView(props: Parameters<typeof View>[0]) {
  const [error, reset] = useErrorBoundary((thrown) => reportError(thrown)) as [unknown, () => void];
  return error ? <Failure problem={Problem.from(error)} retry={reset} /> : <View {...props} />;
}

function Unsecured() {
  return (
    <div class="notice gold" role="note">
      <Icon name="warning" />
      <p>
        <strong>Security is off in this configuration.</strong> There is no sign-in, and anyone may do anything.
      </p>
    </div>
  );
}

function Ended() {
  return (
    <div class="notice gold sticky" role="alert">
      <Icon name="lock" />
      <p class="grow">
        <strong>Your sign-in has ended.</strong> What you typed is kept.
      </p>
      <Button class="primary" action={() => signIn()}>
        Sign in again
      </Button>
    </div>
  );
}
