/** What the page needs from a way of signing in. Each mode of the gateway has one. */
import type { Logout } from "../config";
import type { Demand } from "../headers";
import type { Method } from "../http";

export interface Login {
  /** Picks up an existing login, if there may be one. False means that there is none. */
  resume(): Promise<boolean>;
  /** Picks up a sign-in that another tab has made, without leaving the page. */
  rejoin(): Promise<boolean>;
  /** Good for this one request. */
  credential(method: Method, path: string): Promise<Credential>;
  /** A service refused the credential: do not take it for good any longer. */
  doubt?(): void;
  /** Why the provider ended the session, in words, if this tab has heard that from the provider itself. */
  reason?(): string | undefined;
  /** Leaves the page, and comes back to `next`. */
  signIn(next: string, parameters: SignInParameters): Promise<void>;
  /** Ends the session, calls `ended`, then leaves for /goodbye: by way of the provider, if that can be reached. */
  signOut(ended: () => void): Promise<void>;
  /** How the last sign-out went, if nobody has signed in since. */
  logout(): Logout | undefined;
  /** Drops whatever this tab holds. */
  forget(): Promise<void>;
}

export interface SignInParameters extends Demand {
  login_hint?: string;
}

export interface Credential {
  kind: "none" | "cookie" | "jwt" | "dpop";
  headers: Record<string, string>;
}

export const NO_CREDENTIAL: Credential = { kind: "none", headers: {} };
