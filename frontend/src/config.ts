/** What the gateway says about itself. The same build serves every configuration. */
import { send } from "./http";

export interface DemoAccount {
  username: string;
  password: string;
  may: string;
}

/** Whether the provider has confirmed the last sign-out in this browser. If not, its session may live on. */
export type Logout = "finished" | "unfinished";

export interface Config {
  name: string;
  mode: "client" | "resource-server" | "none";
  issuer?: string;
  client_id?: string;
  scope?: string;
  /** The gateway takes tokens that are bound to a key (RFC 9449). */
  dpop?: boolean;
  signed_in?: boolean;
  logout?: Logout;
  demo?: {
    configurations?: Record<string, string>;
    descriptions?: Record<string, string>;
    accounts?: DemoAccount[];
    features?: string[];
  };
}

/** Set once, before anything but the start screen is drawn. */
export let config: Config;

export async function loadConfig(): Promise<void> {
  config = (await send<Config>("GET", "/auth/config")).body;
}

/** This page at `localhost`, if it was opened at `127.0.0.1`: the provider knows only the former as a redirect URI. */
export function properAddress(): string | undefined {
  const proper = new URL(location.href);
  proper.hostname = "localhost";
  const known = config.demo?.configurations?.[config.name] === proper.origin;
  return known && location.hostname === "127.0.0.1" ? proper.href : undefined;
}

export const hasFeature = (feature: "identity" | "books") => config.demo?.features?.includes(feature) ?? false;
