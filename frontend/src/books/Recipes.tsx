import { useState } from "preact/hooks";
import { call } from "../api";
import { url } from "../http";
import { duration } from "../kitchen/teas";
import { Button } from "../ui/Button";
import { Icon } from "../ui/Icon";
import { Card } from "../ui/layout";
import { Moment } from "../ui/Moment";
import { visible } from "../ui/names";
import { Paged, type Pages, usePages } from "../ui/pages";
import { useRemembered } from "../ui/remembered";
import type { GroupProps, Recipe } from "./model";
import { RecipeEditor, RecipeForm } from "./RecipeForm";

interface Brew {
  name: string;
  by: string;
  at: string;
}

const BREWS_SHOWN = 5;
const NEW = "new";

export function Recipes({ address, may, changed }: GroupProps) {
  const list = `${address}/recipes`;
  const seesBrews = may("GET", `${address}/brews`);
  const pages = usePages<Recipe>(`${list}?limit=9`, { quiet: true });
  const brews = usePages<Brew>(`${address}/brews`, { quiet: true, wait: !seesBrews });
  // The id of the recipe in the form, or NEW. Remembered, so that the form comes back after a new sign-in.
  const [open, setOpen] = useRemembered<string | null>(`editor:${list}`, null);
  // A new recipe is the last, and may be many pages away. It is shown here until the page is turned.
  const [saved, setSaved] = useState<{ recipe: Recipe; page: number }>();
  const addressOf = (recipe: Recipe) => list + url`/${recipe.id}`;

  async function brew(recipe: Recipe) {
    await call("POST", `${addressOf(recipe)}/brews`);
    await brews.refresh();
    return `Brewed ${recipe.name}.`;
  }

  function close(recipe?: Recipe) {
    setSaved(recipe && { recipe, page: pages.number });
    setOpen(null);
  }
  const withSaved = (recipes: Recipe[]) =>
    saved?.page === pages.number && !recipes.some(({ id }) => id === saved.recipe.id)
      ? [saved.recipe, ...recipes]
      : recipes;

  if (open) {
    const shared = { list, close, changed: pages.refresh, edit: setOpen };
    return (
      <Card title={open === NEW ? "A new recipe" : "Edit the recipe"}>
        {open === NEW ? <RecipeForm {...shared} /> : <RecipeEditor {...shared} id={open} />}
      </Card>
    );
  }

  const add = may("POST", list) && (
    <button type="button" onClick={() => setOpen(NEW)}>
      <Icon name="plus" />
      Add a recipe
    </button>
  );
  return (
    <Card title="Recipes" tools={add}>
      <Paged pages={pages} of="recipes" empty="No recipes yet.">
        {(recipes, mayHere) => (
          <ul class="tiles">
            {withSaved(recipes).map((recipe) => (
              <li key={recipe.id} class="tile">
                <h3>{visible(recipe.name)}</h3>
                <small>
                  {[recipe.tea, duration(recipe.steep_seconds), recipe.milk && "with milk"].filter(Boolean).join(" · ")}
                </small>
                <p class="prose">{recipe.notes}</p>
                <div class="row">
                  {mayHere("POST", `${addressOf(recipe)}/brews`) && (
                    <Button class="primary" label={`Brew ${recipe.name}`} action={() => brew(recipe)} reread={changed}>
                      <Icon name="cup" />
                      Brew
                    </Button>
                  )}
                  {mayHere("PUT", addressOf(recipe)) && (
                    <button type="button" aria-label={`Edit ${recipe.name}`} onClick={() => setOpen(recipe.id)}>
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
            {by} brewed <b>{name}</b>, <Moment at={at} />
          </li>
        ))}
      </ul>
    </div>
  );
}
