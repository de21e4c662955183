/** Which view an address shows. */
import { GroupPage } from "../books/GroupPage";
import { isCollection } from "../books/model";
import { Overview } from "../books/Overview";
import { hasFeature } from "../config";
import { Identity } from "../identity/Identity";
import { Kitchen } from "../kitchen/Kitchen";
import { NewTea, TeaPage } from "../kitchen/TeaPage";
import { segments } from "../router";
import { NotFound } from "../ui/layout";
import { AccountsPage, Goodbye, SignInFirst, Welcome } from "./Welcome";

export function View({ path, signedIn }: { path: string; signedIn: boolean }) {
  const parts = segments(path);
  if (!parts) return <NotFound />;
  const [section = "", ...rest] = parts;
  if (section === "accounts") return <AccountsPage />;
  if (section === "goodbye" && !signedIn) return <Goodbye />;
  if (["", "goodbye", "signed-in"].includes(section)) return signedIn ? <Kitchen /> : <Welcome />;

  const view = privateView(section, ...rest);
  if (!view) return <NotFound />;
  return signedIn ? view : <SignInFirst />;
}

/** Whether the address is in a part of the SPA that only other configurations have. */
export function isForOthers(path: string): boolean {
  const [section = ""] = segments(path) ?? [];
  return (section === "identity" || isCollection(section)) && !privateView(section);
}

function privateView(section: string, id?: string, item?: string) {
  if (section === "teas" && id) return <TeaPage name={id} />;
  if (section === "new-tea") return <NewTea />;
  if (section === "identity" && hasFeature("identity")) return <Identity topic={id} id={item} />;
  if (isCollection(section) && hasFeature("books"))
    return id ? <GroupPage collection={section} id={id} /> : <Overview />;
  return null;
}
