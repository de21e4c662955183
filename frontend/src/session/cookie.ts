/** Mode `client`: the gateway keeps the tokens, and the browser holds a cookie that scripts cannot read. */
import type { Config } from "../config";
import { send } from "../http";
import type { Login } from "./login";

// Another site cannot send a custom header without a preflight, which the gateway refuses.
const CSRF = { "X-CSRF": "1" };

export function cookieLogin(config: Config): Login {
  return {
    resume: () => Promise.resolve(config.signed_in ?? true),
    rejoin: async () => (await send<Config>("GET", "/auth/config")).body.signed_in ?? true,
    credential: () => Promise.resolve({ kind: "cookie", headers: CSRF }),
    forget: () => Promise.resolve(),
    logout: () => config.logout,

    signIn(next, parameters) {
      location.assign(`/auth/login?${new URLSearchParams({ ...parameters, next })}`);
      return Promise.resolve();
    },

    async signOut(ended) {
      const { body } = await send<{ redirect: string }>("POST", "/auth/logout", { headers: CSRF });
      ended();
      location.assign(body.redirect);
    },
  };
}
