/** The way to the other running configurations, with the page and the sign-in. */
import { isCollection } from "../books/model";
import { config } from "../config";
import { here, path, replaceAddress } from "../router";
import { session } from "../session";
import { useStore } from "../store";
import { Icon } from "../ui/Icon";
import { summary } from "./configurations";
import { isForOthers } from "./View";

/** The links end in one of these. With the first, the next gateway signs the user in too. */
const SIGNED_IN = "#carry-on";
const SIGNED_OUT = "#switched";
/** A configuration without a sign-in has only this to go by. */
const CAME_SIGNED_IN = "teapot.came-signed-in.v1";

/** Takes in a visitor from another configuration's switch, and says whether they were signed in there. */
export function arrive(): boolean {
  const { hash, pathname } = location;
  if (hash !== SIGNED_IN && hash !== SIGNED_OUT) return false;
  replaceAddress(isForOthers(pathname) ? "/" : here());
  if (config.mode === "none") sessionStorage.setItem(CAME_SIGNED_IN, hash);
  return hash === SIGNED_IN;
}

export function Switch() {
  const { me, ended } = useStore(session);
  const signedIn = config.mode === "none" ? sessionStorage.getItem(CAME_SIGNED_IN) === SIGNED_IN : !!me && !ended;
  // Each configuration has its own books, so the id of one means nothing in the next.
  const page = isCollection(useStore(path).split("/")[1] ?? "") ? "/books" : here();
  const running = Object.entries(config.demo?.configurations ?? { [config.name]: location.origin });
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
              <a
                href={
                  name === config.name ? location.origin + here() : address + page + (signedIn ? SIGNED_IN : SIGNED_OUT)
                }
                aria-current={name === config.name}
              >
                <b>
                  {name} {name === config.name && <Icon name="check" />}
                </b>{" "}
                <small>{summary(name)}</small>
              </a>
            </li>
          ))}
        </ul>
        <small>
          Each configuration has its own shelf and its own jug.{" "}
          {signedIn ? "Your sign-in goes with you." : "You may have to sign in there."}
        </small>
      </nav>
    </>
  );
}
