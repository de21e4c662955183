/** Mode `resource-server`: the page is a public OAuth client (code flow, PKCE) and keeps its tokens in memory. */
import { ErrorResponse, InMemoryWebStorage, type User, UserManager, WebStorageStateStore } from "oidc-client-ts";
import type { Config, Logout } from "../config";
import { Problem } from "../http";
import { here, replaceAddress } from "../router";
import { memoryKeyStore } from "./keys";
import { type Login, NO_CREDENTIAL } from "./login";

const RENEW_AT_FRACTION = 0.75;
const WAIT_SECONDS = 10;
/** Says only that this tab was signed in; it holds no token. */
const WAS_SIGNED_IN = "teapot.was-signed-in.v1";
/** In localStorage, for every tab. A sign-out counts as unfinished until the provider has confirmed it. */
const LOGOUT = "teapot.logout.v1";

const logout = () => (localStorage.getItem(LOGOUT) as Logout | null) ?? undefined;

export function tokenLogin(config: Config, changed: () => void): Login {
  const manager = new UserManager({
    authority: config.issuer ?? "",
    client_id: config.client_id ?? "",
    scope: config.scope ?? "openid",
    redirect_uri: `${location.origin}/signed-in`,
    silent_redirect_uri: `${location.origin}/silent.html`,
    post_logout_redirect_uri: `${location.origin}/goodbye`,
    // Tokens in web storage would outlive the page, there for any later script to read.
    userStore: new WebStorageStateStore({ store: new InMemoryWebStorage() }),
    // The PKCE verifier has to outlive the redirect, but not the tab.
    stateStore: new WebStorageStateStore({ store: sessionStorage }),
    dpop: config.dpop ? { store: memoryKeyStore() } : undefined,
    // The library's timer could race a call's renewal, and a refresh token used twice ends the session.
    automaticSilentRenew: false,
    requestTimeoutInSeconds: WAIT_SECONDS,
    silentRequestTimeoutInSeconds: WAIT_SECONDS,
  });
  let user: User | null = null;
  let renewAt = 0;
  let timer: number | undefined;
  let renewal: Promise<void> | undefined;
  let reason: string | undefined;

  function hold(next: User | null): void {
    user = next;
    clearTimeout(timer);
    if (!next) return;
    reason = undefined;
    sessionStorage.setItem(WAS_SIGNED_IN, "yes");
    const wait = Math.max(1, (next.expires_in ?? 0) * RENEW_AT_FRACTION) * 1000;
    renewAt = Date.now() + wait;
    timer = setTimeout(() => void renew().then(changed, () => undefined), wait);
  }

  async function forget(): Promise<void> {
    hold(null);
    sessionStorage.removeItem(WAS_SIGNED_IN);
    await manager.removeUser();
  }

  function renew(): Promise<void> {
    renewal ??= manager
      .signinSilent()
      .then(
        // A sign-out may have come in between.
        (fresh) => (user ? hold(fresh) : forget()),
        (error: unknown) => {
          // Only the provider's own refusal ends the session. If it is away, the next call tries again.
          if (!(error instanceof ErrorResponse && error.error === "invalid_grant")) throw explain(error);
          // No standard names the cause. "User disabled" is Keycloak's description of a lock.
          reason = /user disabled/i.test(error.error_description ?? "")
            ? "An administrator has locked your account."
            : "The identity provider has ended it. It expired, or was ended by an administrator or by a sign-out elsewhere.";
          return forget();
        },
      )
      .finally(() => (renewal = undefined));
    return renewal;
  }

  /** Asked before the page leaves, or a provider that is down would end in the browser's own error page. */
  async function reachProvider(): Promise<void> {
    const discovery = `${manager.settings.authority.replace(/\/$/, "")}/.well-known/openid-configuration`;
    const reply = await fetch(discovery, { cache: "no-store", signal: AbortSignal.timeout(WAIT_SECONDS * 1000) });
    if (!reply.ok) throw new Error(`The provider answered ${reply.status}.`);
  }

  async function finishRedirect(): Promise<void> {
    const callback = location.href;
    // The code must not stay in the address bar or the history.
    replaceAddress("/");
    let next: unknown;
    try {
      hold(await manager.signinRedirectCallback(callback));
      localStorage.removeItem(LOGOUT);
      next = user?.state;
    } catch (error) {
      if (!needsPerson(error)) throw explain(error);
      next = error.state;
    }
    if (typeof next === "string" && new URL(next, location.origin).origin === location.origin) {
      replaceAddress(next);
    }
  }

  async function finishSignOut(): Promise<void> {
    const callback = location.href;
    replaceAddress("/goodbye");
    // Only the provider can bring back the `state` that it was given.
    const reply = await manager.signoutRedirectCallback(callback).catch(() => undefined);
    if (reply?.userState === LOGOUT) localStorage.setItem(LOGOUT, "finished");
  }

  async function resumeSilently(): Promise<void> {
    // The provider's session would let the next person in as the last one.
    if (logout() === "unfinished") return;
    const expected = sessionStorage.getItem(WAS_SIGNED_IN) !== null;
    try {
      // Asked first, so that a provider that is away is an error at once and not a frame that never answers.
      await manager.metadataService.getMetadata();
      const fresh = await manager.signinSilent();
      // Another tab may have begun to sign out in the meantime.
      if (logout() === "unfinished") await forget();
      else hold(fresh);
    } catch (error) {
      if (!needsPerson(error)) throw explain(error);
      sessionStorage.removeItem(WAS_SIGNED_IN);
      // A provider on another site gets no cookie in a frame, but does when the whole page goes there.
      if (expected) await manager.signinRedirect({ state: here(), prompt: "none", redirectMethod: "replace" });
    }
  }

  return {
    forget,
    logout,
    reason: () => reason,

    async resume() {
      await manager.clearStaleState();
      if (location.pathname === "/goodbye" && location.search) await finishSignOut();
      await (location.pathname === "/signed-in" ? finishRedirect() : resumeSilently());
      return user !== null;
    },

    async rejoin() {
      await forget();
      await resumeSilently();
      return user !== null;
    },

    doubt() {
      // The gateway would pass the token until it expires. A renewal asks the provider, which knows of a logout.
      renewAt = 0;
    },

    async credential(method, path) {
      // Timers stand still while a laptop sleeps.
      if (user && Date.now() >= renewAt) {
        await renew().catch((error: unknown) => {
          if (user?.expired) throw error;
        });
      }
      if (!user) return NO_CREDENTIAL;
      const token = user.access_token;
      // A provider that does not know DPoP gives a bearer token all the same.
      if (user.token_type.toLowerCase() !== "dpop")
        return { kind: "jwt", headers: { Authorization: `Bearer ${token}` } };
      const url = location.origin + new URL(path, location.origin).pathname;
      const proof = await manager.dpopProof(url, user, method);
      return proof ? { kind: "dpop", headers: { Authorization: `DPoP ${token}`, DPoP: proof } } : NO_CREDENTIAL;
    },

    async signIn(next, { max_age, ...parameters }) {
      try {
        await reachProvider();
        await manager.signinRedirect({
          ...parameters,
          state: next,
          max_age: max_age ? Number(max_age) : undefined,
          prompt: logout() === "unfinished" ? "login" : undefined,
        });
      } catch (error) {
        throw explain(error);
      }
    },

    async signOut(ended) {
      const hint = user?.id_token;
      localStorage.setItem(LOGOUT, "unfinished");
      await forget();
      ended();
      try {
        await reachProvider();
        await manager.signoutRedirect({ id_token_hint: hint, state: LOGOUT });
      } catch {
        location.assign("/goodbye");
      }
    },
  };
}

/** The answers to `prompt=none` that mean "not signed in" (OpenID Connect Core, section 3.1.2.6). */
function needsPerson(error: unknown): error is ErrorResponse {
  return (
    error instanceof ErrorResponse && /^(login|interaction|consent|account_selection)_required$/.test(error.error ?? "")
  );
}

function explain(error: unknown): Problem {
  if (error instanceof ErrorResponse) {
    return new Problem(0, error.error ?? "", `The identity provider refused: ${error.message}`);
  }
  if (error instanceof Error && /state/i.test(error.message)) {
    return new Problem(0, "unknown_sign_in", "This sign-in was not started in this tab, or is used up. Sign in again.");
  }
  return new Problem(0, "provider_unavailable", "The identity provider cannot be reached.");
}
