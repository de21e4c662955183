import { useErrorBoundary, useLayoutEffect, useRef } from "preact/hooks";
import { Problem } from "../http";
import { path } from "../router";
import { session } from "../session";
import { useStore } from "../store";
import { Trace } from "../trace/Trace";
import { Failure } from "../ui/Failure";
import { Toast } from "../ui/Toast";
import { Header } from "./Header";
import { SessionNotices } from "./SessionNotices";
import { View } from "./View";
import { Who } from "./Who";

export function App() {
  const { me } = useStore(session);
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
          <SessionNotices />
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
