import "@fontsource-variable/figtree/wght.css";
import "@fontsource-variable/fraunces/wght.css";
import "./styles/base.css";
import "./styles/controls.css";
import "./styles/layout.css";
import "./styles/views.css";

import { type ComponentChildren, render } from "preact";
import { loadConfig, properAddress } from "./config";
import { Problem } from "./http";
import { session, signIn, startSession } from "./session";
import { changeWasInterrupted } from "./session/stepUp";
import { App } from "./shell/App";
import { arrive } from "./shell/Switch";
import { Failure } from "./ui/Failure";
import { announce } from "./ui/Toast";

const show = (content: ComponentChildren) => render(content, document.getElementById("app") ?? document.body);

function Start({ problem }: { problem?: Problem }) {
  return (
    <main class="start">
      <img src="/favicon.svg" alt="" width={56} height={56} />
      <h1>Teapot</h1>
      {problem ? (
        <Failure problem={problem} retry={() => location.reload()} />
      ) : (
        <p role="status">Putting the kettle on…</p>
      )}
    </main>
  );
}

async function start(): Promise<void> {
  show(<Start />);
  await loadConfig();
  const elsewhere = properAddress();
  if (elsewhere) {
    location.replace(elsewhere);
    return;
  }
  const wasSignedIn = arrive();
  await startSession();
  if (wasSignedIn && !session.value.me && !session.value.problem) await signIn();
  if (changeWasInterrupted) announce("Your last change was not sent again. Please repeat it.");
  show(<App />);
}

start().catch((error: unknown) => show(<Start problem={Problem.from(error)} />));
