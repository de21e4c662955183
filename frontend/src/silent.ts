/** Runs in the hidden frame of a silent sign-in, and hands the provider's reply to the page that opened it. */
import { UserManager } from "oidc-client-ts";

// Handing over needs no settings: the opening page checks the reply against the request that it made.
void new UserManager({ authority: "", client_id: "", redirect_uri: "" }).signinSilentCallback();
