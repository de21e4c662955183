import "@fontsource-variable/figtree/wght.css";
import "@fontsource-variable/fraunces/wght.css";
import "./styles/base.css";
import "./styles/controls.css";
import "./styles/layout.css";
import "./styles/views.css";

import { type ComponentChildren, render } from "preact";
import { loadConfig, properAddress } from "./config";
import { Problem } from "./http";
import { startSession } from "./session";
import { App } from "./shell/App";
import { Failure } from "./ui/Failure";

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
  await startSession();
  show(<App />);
}

start().catch((error: unknown) => show(<Start problem={Problem.from(error)} />));
