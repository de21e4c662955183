import { call } from "../api";
import { useDraft } from "../drafts";
import { url } from "../http";
import { duration } from "../kitchen/teas";
import { Button } from "../ui/Button";
import { bind, Check, Count, Form, LongText, Text } from "../ui/Form";
import { Icon } from "../ui/Icon";
import { Card } from "../ui/layout";
import { Paged, type Pages, usePages } from "../ui/pages";
import type { GroupProps } from "./model";

interface Recipe {
  id: string;
  name: string;
  tea: string;
  steep_seconds: number;
  milk: boolean;
  notes: string;
}

interface Brew {
  name: string;
  by: string;
  at: string;
}

const BREWS_SHOWN = 5;
const moment = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

export function Recipes({ address, may }: GroupProps) {
  const list = `${address}/recipes`;
  const seesBrews = may("GET", `${address}/brews`);
  const pages = usePages<Recipe>(`${list}?limit=9`, { quiet: true });
  const brews = usePages<Brew>(`${address}/brews`, { quiet: true, wait: !seesBrews });
  // A draft too, so that the open form comes back after a new sign-in.
  const editor = useDraft<{ open: Recipe | "new" | null }>(`${list}/editor`, { open: null });
  const { open } = editor.value;
  const addressOf = (recipe: Recipe) => list + url`/${recipe.id}`;

  async function brew(recipe: Recipe) {
    await call("POST", `${addressOf(recipe)}/brews`);
    await brews.refresh();
    return `Brewed ${recipe.name}.`;
  }

  if (open) {
    const recipe = open === "new" ? undefined : open;
    return (
      <Editor
        recipe={recipe}
        address={recipe ? addressOf(recipe) : list}
        close={() => pages.refresh().then(editor.discard)}
      />
    );
  }

  const add = may("POST", list) && (
    <button type="button" onClick={() => editor.change({ open: "new" })}>
      <Icon name="plus" />
      Add a recipe
    </button>
  );
  return (
    <Card title="Recipes" tools={add}>
      <Paged pages={pages} of="recipes" empty="No recipes yet.">
        {(recipes, mayHere) => (
          <ul class="tiles">
            {recipes.map((recipe) => (
              <li key={recipe.id} class="tile">
                <h3>{recipe.name}</h3>
                <small>
                  {[recipe.tea, duration(recipe.steep_seconds), recipe.milk && "with milk"].filter(Boolean).join(" · ")}
                </small>
                <p class="prose">{recipe.notes}</p>
                <div class="row">
                  {mayHere("POST", `${addressOf(recipe)}/brews`) && (
                    <Button class="primary" label={`Brew ${recipe.name}`} action={() => brew(recipe)}>
                      <Icon name="cup" />
                      Brew
                    </Button>
                  )}
                  {mayHere("PUT", addressOf(recipe)) && (
                    <button
                      type="button"
                      aria-label={`Edit ${recipe.name}`}
                      onClick={() => editor.change({ open: recipe })}
                    >
                      Edit
                    </button>
                  )}
                </div>
              </li>
            ))}
          </ul>
        )}
      </Paged>
      {seesBrews && <Brews brews={brews} />}
    </Card>
  );
}

function Brews({ brews }: { brews: Pages<Brew> }) {
  const latest = brews.reply?.body.items.slice(0, BREWS_SHOWN) ?? [];
  if (latest.length === 0) return null;
  return (
    <div class="stack">
      <h3>Latest brews</h3>
      <ul class="small muted" aria-label="Latest brews">
        {latest.map(({ name, by, at }, index) => (
          <li key={index}>
            {by} brewed <b>{name}</b>, <time dateTime={at}>{moment.format(new Date(at))}</time>
          </li>
        ))}
      </ul>
    </div>
  );
}

function Editor({ recipe, address, close }: { recipe?: Recipe; address: string; close: () => Promise<void> }) {
  const draft = useDraft(address, {
    name: recipe?.name ?? "",
    tea: recipe?.tea ?? "",
    steep: String(recipe?.steep_seconds ?? 180),
    milk: recipe?.milk ?? false,
    notes: recipe?.notes ?? "",
  });
  const { steep, ...fields } = draft.value;

  async function finish(outcome?: string) {
    await close();
    draft.discard();
    return outcome;
  }
  async function save() {
    await call(recipe ? "PUT" : "POST", address, { body: { ...fields, steep_seconds: Number(steep) } });
    return finish(`Saved ${fields.name}.`);
  }
  async function remove() {
    await call("DELETE", address);
    return finish(`Deleted ${fields.name}.`);
  }

  const beside = (
    <>
      <Button action={finish}>Cancel</Button>
      {recipe && (
        <Button
          class="danger"
          action={remove}
          confirm={{ title: `Delete ${recipe.name}?`, consequence: "It leaves the book for everyone.", verb: "Delete" }}
        >
          Delete the recipe
        </Button>
      )}
    </>
  );
  return (
    <Card title={recipe ? "Edit the recipe" : "A new recipe"}>
      <Form verb="Save the recipe" submit={save} beside={beside} focus>
        <div class="fields">
          <Text label="Name" required {...bind(draft, "name")} />
          <Text label="Tea" {...bind(draft, "tea")} />
          <Count label="Steep for (seconds)" required {...bind(draft, "steep")} />
        </div>
        <LongText label="Notes" {...bind(draft, "notes")} />
        <Check label="With milk" {...bind(draft, "milk")} />
      </Form>
    </Card>
  );
}
