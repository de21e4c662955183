import { useEffect } from "preact/hooks";
import { call } from "../api";
import { recheck } from "../session";
import { Button } from "../ui/Button";
import { Card } from "../ui/layout";
import { Moment } from "../ui/Moment";
import type { Page } from "../ui/pages";
import { Loaded, useResource } from "../ui/resource";

const KEYS = "/api/identity/keys";
const MAX_WAIT_SECONDS = 3600;

interface Key {
  kid: string;
  state: string;
  signs_from: string;
  /** These two are null until the key has a successor. */
  signs_until: string | null;
  published_until: string | null;
}

/** The seconds until a key's state changes. The browser's clock may be ahead, so a key that is due is asked for again. */
function nextChange(keys: Key[]): number {
  const times = keys.map((key) =>
    key.state === "next" ? key.signs_from : key.state === "signing" ? null : key.published_until,
  );
  const waits = times.filter((time) => time !== null).map((time) => (Date.parse(time) - Date.now()) / 1000);
  return Math.max(1, Math.min(MAX_WAIT_SECONDS, ...waits));
}

export function Keys() {
  const keys = useResource<Page<Key>>(KEYS, { quiet: true });
  useEffect(() => {
    if (!keys.reply) return;
    const timer = setTimeout(() => void keys.refresh(), nextChange(keys.reply.body.items) * 1000);
    return () => clearTimeout(timer);
  }, [keys.reply]);
  async function rotate() {
    await call("POST", KEYS);
    await keys.refresh();
    return "A new key is published, and takes over shortly.";
  }
  return (
    <Card title="Keys that sign internal tokens" tools={<Button action={rotate}>Rotate</Button>}>
      <Loaded resource={keys}>
        {({ items }) => (
          <ul class="rows">
            {items.map(({ kid, state, signs_from, signs_until, published_until }) => (
              <li key={kid}>
                <p class="grow">
                  <code>{kid}</code>
                  <small>
                    Signs from <Moment at={signs_from} />
                    {signs_until && (
                      <>
                        {" "}
                        until <Moment at={signs_until} />
                      </>
                    )}
                    .
                  </small>
                  {published_until && (
                    <small>
                      Published until <Moment at={published_until} />.
                    </small>
                  )}
                </p>
                <span class={state === "signing" ? "chip good" : "chip"}>{state}</span>
              </li>
            ))}
          </ul>
        )}
      </Loaded>
    </Card>
  );
}

export function RevokeEverything() {
  const consequence = "Everyone in this configuration has to sign in again, you too.";
  async function revoke() {
    await call("POST", "/api/identity/revocation");
    await recheck();
    return "Every token issued until now is revoked.";
  }
  return (
    <Card title="In an emergency">
      <div class="row spread">
        <p class="muted">{consequence}</p>
        <Button class="danger" action={revoke} confirm={{ title: "Revoke everything?", consequence, verb: "Revoke" }}>
          Revoke everything
        </Button>
      </div>
    </Card>
  );
}
