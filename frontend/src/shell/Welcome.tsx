import { config } from "../config";
import { Knock } from "../kitchen/Knock";
import { session } from "../session";
import { useStore } from "../store";
import { Heading } from "../ui/layout";
import { Accounts } from "./Accounts";
import { summary } from "./configurations";

export function Welcome() {
  return (
    <>
      <Heading title="Where should security sit?">
        Teapot is one small tea kitchen, secured in several ways side by side. Sign in, brew a cup, and see who checks
        what. This one is <b>{config.name}</b>. {summary(config.name)}
      </Heading>
      <Accounts />
      <Knock />
    </>
  );
}

export function SignInFirst() {
  return (
    <>
      <Heading title="Sign in to see this page">You will come straight back here.</Heading>
      <Accounts />
    </>
  );
}

export function Goodbye() {
  const { logout } = useStore(session);
  return (
    <>
      <Heading title="Goodbye">
        {logout === "finished" ? "You are signed out, here and at the identity provider." : "You are signed out here."}
      </Heading>
      <Accounts />
    </>
  );
}

export function AccountsPage() {
  return (
    <>
      <Heading title="Who may do what">
        {config.mode === "none"
          ? "Nobody signs in here. These accounts work in the other configurations."
          : "Each account holds different roles. Try what yours may not do, and see who refuses it."}
      </Heading>
      <Accounts />
    </>
  );
}
