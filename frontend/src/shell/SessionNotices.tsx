import { config } from "../config";
import { acknowledge, session, signIn, signOut, whyEnded } from "../session";
import { useStore } from "../store";
import { Button } from "../ui/Button";
import { Failure } from "../ui/Failure";
import { Notice } from "../ui/Notice";

/** What has happened to the session, above every view. */
export function SessionNotices() {
  const { me, ended, elsewhere, logout, problem } = useStore(session);
  if (config.mode === "none" && !problem) {
    return (
      <Notice title="Security is off in this configuration.">There is no sign-in, and anyone may do anything.</Notice>
    );
  }
  if (ended) {
    const again = (
      <div class="row">
        <Button class="primary" action={() => signIn()}>
          Sign in again
        </Button>
        {me && <Button action={signOut}>Discard and sign out</Button>}
      </div>
    );
    return (
      <Notice title="Your sign-in has ended." role="alert" sticky control={again}>
        {whyEnded(ended)} {me && "What you typed is kept."}
      </Notice>
    );
  }
  if (elsewhere) {
    return (
      <Notice
        title={me ? `You are now signed in as ${me.name}.` : "You are signed out."}
        role="alert"
        control={<Button action={acknowledge}>OK</Button>}
      >
        That was done in another tab or window.
      </Notice>
    );
  }
  if (logout === "unfinished") {
    return (
      <Notice
        title="Signing out did not finish."
        role="alert"
        control={<Button action={signOut}>Finish signing out</Button>}
      >
        The identity provider did not confirm it, so your session there may still be open, also for other applications.
        The next sign-in here asks for the password.
      </Notice>
    );
  }
  return <Failure problem={problem} retry={() => location.reload()} />;
}
