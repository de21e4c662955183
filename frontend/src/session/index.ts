/** The one account of who is signed in, for all tabs and windows, whichever way this gateway does it. */
import { config, hasFeature, type Logout } from "../config";
import { type Method, Problem, send } from "../http";
import { here } from "../router";
import { Store } from "../store";
import { cookieLogin } from "./cookie";
import { forgetAll, noteSignOut, type Slot, slots, sweep } from "./kept";
import { type Credential, type Login, NO_CREDENTIAL, type SignInParameters } from "./login";

export interface Me {
  name: string;
  subject: string | null;
  roles: string[];
  expires_at: number | null;
  /** With the identity service, this decides what the services allow, and the token's roles do not. */
  grant?: Grant;
}

interface Grant {
  role: string | null;
  permissions: string[];
}

export interface Session {
  me: Me | null;
  /** The session ended without a sign-out. In mid-use `me` stays, so that the page and what was typed stay too. */
  ended?: { reason?: string };
  /** Another tab or window has signed out, or signed in. */
  elsewhere?: boolean;
  /** How the last sign-out went, while nobody is signed in. */
  logout?: Logout;
  /** Why signing in failed. */
  problem?: Problem;
}

export const session = new Store<Session>({ me: null });

/** Carries the subject that has signed in, or null after a sign-out. */
const otherTabs = new BroadcastChannel("teapot.session.v2");
let login: Login | undefined;
/** Counts the changes of user, so that a slow answer about the last one is not taken for news. */
let turn = 0;
let rejoining = false;

export const acknowledge = () => session.set({ ...session.value, elsewhere: false });
export const whyEnded = ({ reason }: { reason?: string }) => reason ?? "It expired, or it was ended elsewhere.";
export const subject = () => session.value.me?.subject ?? null;
export const kept = <T>(name: string): Slot<T> => slots(subject())(name);

/** A store that the next user finds empty. */
export function privateStore<T>(empty: T): Store<T> {
  const store = new Store(empty);
  let owner = subject();
  session.subscribe(() => {
    if (owner !== subject()) store.set(empty);
    owner = subject();
  });
  return store;
}

function become(me: Me | null, more: Omit<Session, "me"> = {}): void {
  turn++;
  sweep(me);
  session.set({ me, ...more });
}

export async function startSession(): Promise<void> {
  if (config.mode === "client") login = cookieLogin(config);
  // Loaded on demand: a page that holds no tokens needs no OAuth library.
  if (config.mode === "resource-server") login = (await import("./token")).tokenLogin(config, () => void recheck());

  // A message that nobody listens for is lost, and another tab may sign out while this one starts.
  const early: (string | null)[] = [];
  otherTabs.onmessage = ({ data }: MessageEvent<string | null>) => early.push(data);
  try {
    if (!login || (await login.resume())) {
      become(await whoAmI());
      if (login && early.length === 0) otherTabs.postMessage(subject());
    } else {
      // The gateway's own sign-out page, which tells no tab, ends here too.
      if (config.mode === "client" && location.pathname === "/goodbye") signedOut();
      become(null, { logout: login.logout() });
    }
  } catch (error) {
    if (!endsSession(error)) become(null, { problem: Problem.from(error) });
    else become(null, error.particulars.reason ? { ended: { reason: error.particulars.reason } } : {});
  }

  otherTabs.onmessage = ({ data }: MessageEvent<string | null>) => void follow(data);
  for (const theirs of early) await follow(theirs);
  const look = () => {
    if (!document.hidden) void (session.value.me || config.mode !== "client" ? recheck() : rejoin());
  };
  document.addEventListener("visibilitychange", look);
  addEventListener("focus", look);
  // "Back" after signing out must not bring back a frozen page, with its data and its tokens.
  addEventListener("pageshow", (event) => {
    if (!event.persisted) return;
    become(null);
    location.reload();
  });
}

async function read<T>(path: string): Promise<T> {
  const { headers } = (await login?.credential("GET", path)) ?? NO_CREDENTIAL;
  return (await send<T>("GET", path, { headers })).body;
}

async function whoAmI(): Promise<Me> {
  const me = await read<Me>("/auth/me");
  if (!hasFeature("identity")) return me;
  try {
    return { ...me, grant: await read<Grant>("/api/identity/me") };
  } catch (error) {
    // A revoked session is over. Any other failure costs only the hints beside the controls.
    if (endsSession(error)) throw error;
    return { ...me, grant: me.subject === subject() ? session.value.me?.grant : undefined };
  }
}

/** Signing in again would not fix a proof, which a wrong clock spoils. A step-up challenge leaves the session alive. */
function endsSession(error: unknown): error is Problem {
  return (
    error instanceof Problem && error.status === 401 && error.code !== "invalid_dpop_proof" && !error.particulars.demand
  );
}

async function follow(theirs: string | null): Promise<void> {
  const replaced = session.value.me !== null && theirs !== subject();
  if (replaced || !theirs) forgetAll();
  if (replaced) {
    become(null, { elsewhere: true });
    await login?.forget();
  }
  if (theirs && (!session.value.me || session.value.ended)) await rejoin();
}

/** One at a time: a second would drop the tokens that the first has just got. */
async function rejoin(): Promise<void> {
  if (rejoining) return;
  rejoining = true;
  if (await login?.rejoin().catch(() => false)) await ask();
  rejoining = false;
}

/** No answer is no verdict. `reason` is what an earlier refusal has said. */
async function ask(reason?: string): Promise<void> {
  const asked = turn;
  try {
    const me = await whoAmI();
    if (asked !== turn) return;
    if (me.subject === subject()) session.set({ me, elsewhere: session.value.elsewhere });
    else become(me, { elsewhere: true });
  } catch (error) {
    const { me, ended } = session.value;
    if (asked !== turn || !me || !endsSession(error)) return;
    session.set({ me, ended: { reason: ended?.reason ?? reason ?? login?.reason?.() ?? error.particulars.reason } });
  }
}

/** Asks the gateway whether the session still stands, and whose it is. */
export async function recheck(reason?: string): Promise<void> {
  if (login && session.value.me) await ask(reason);
}

export function credentialRefused(problem: Problem): Promise<void> {
  login?.doubt?.();
  return recheck(problem.particulars.reason);
}

/** Any window can replace the cookie. What one user typed must not be sent in the name of the next. */
async function requireSameUser(): Promise<void> {
  const expected = subject();
  const actual = await read<Me>("/auth/me").catch((error: unknown) => {
    if (endsSession(error)) void recheck(error.particulars.reason);
  });
  if (!actual || actual.subject === expected) return;
  await recheck();
  throw new Problem(0, "other_user", `Nothing was sent, because ${actual.name} is now signed in in this browser.`);
}

export async function credential(method: Method, path: string): Promise<Credential> {
  if (config.mode === "client" && method !== "GET" && session.value.me) await requireSameUser();
  const held = (await login?.credential(method, path)) ?? NO_CREDENTIAL;
  return session.value.me ? held : { ...held, kind: "none" };
}

export async function signIn(parameters: SignInParameters = {}): Promise<void> {
  await login?.signIn(here(), parameters);
}

function signedOut(): void {
  noteSignOut();
  become(null);
  otherTabs.postMessage(null);
}

export async function signOut(): Promise<void> {
  await login?.signOut(signedOut);
}
