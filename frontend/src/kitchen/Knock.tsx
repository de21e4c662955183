import { call } from "../api";
import { Button } from "../ui/Button";
import { Card } from "../ui/layout";

const ROUTES = [
  ["/hellogateway", "anyone"],
  ["/hellotea/noauth", "anyone"],
  ["/helloauth", "signed in"],
  ["/hellotea/friend", "signed in"],
] as const;

/** Routes that need no role, so that a visitor has something to try before signing in. */
export function Knock() {
  const knock = async (path: string) => (await call<{ message: string }>("GET", path)).body.message;
  return (
    <Card title="Knock on a route">
      <ul class="knocks">
        {ROUTES.map(([path, who]) => (
          <li key={path}>
            <Button action={() => knock(path)}>
              <code>{path}</code> <small>{who}</small>
            </Button>
          </li>
        ))}
      </ul>
    </Card>
  );
}
