import { useId } from "preact/hooks";
import { url } from "../http";
import { Link } from "../router";
import { Button } from "../ui/Button";
import { Icon } from "../ui/Icon";
import { Card } from "../ui/layout";
import { visible } from "../ui/names";
import { Paged, usePages } from "../ui/pages";
import { Lack, Locked, useLack, useLinkedNeeds } from "./needs";
import { type Brew, duration, type Tea } from "./teas";

export function Shelf({ brew }: { brew: Brew }) {
  const lacksRead = useLack("readTeas");
  const lacksEdit = useLack("editTeas");
  const pages = usePages<Tea>("/api/teas?limit=6", { wait: lacksRead !== null });
  useLinkedNeeds(pages.reply?.headers, (may) => ({
    editTeas: may("PUT", "/api/teas/{name}"),
    deleteTeas: may("DELETE", "/api/teas/{name}"),
    brew: may("POST", "/api/cups"),
    readCounts: may("GET", "/api/admin"),
  }));
  const tools = (
    <>
      <Lack text={lacksEdit} />
      <Link to="/new-tea" class={`button ${lacksEdit ? "lacking" : ""}`}>
        <Icon name="plus" />
        Add a tea
      </Link>
    </>
  );
  return (
    <Card title="The shelf" tools={tools}>
      {lacksRead && !pages.reply && !pages.problem ? (
        <Locked text={lacksRead} attempt={pages.retry} />
      ) : (
        <Paged pages={pages} of="teas" empty="The shelf is empty. Add the first tea.">
          {(teas) => (
            <ul class="tiles">
              {teas.map((tea) => (
                <Tin key={tea.name} tea={tea} brew={brew} />
              ))}
            </ul>
          )}
        </Paged>
      )}
    </Card>
  );
}

function Tin({ tea, brew }: { tea: Tea; brew: Brew }) {
  return (
    <li class="tile">
      <h3>
        <Link to={url`/teas/${tea.name}`}>
          <bdi>{visible(tea.name)}</bdi>
        </Link>
      </h3>
      <Facts tea={tea} />
      <p class="grow clamp">{tea.description}</p>
      <BrewButtons tea={tea} brew={brew} />
    </li>
  );
}

export function Facts({ tea }: { tea: Tea }) {
  return (
    <div class="row small muted">
      <span>
        <Icon name="clock" /> {duration(tea.steep_seconds)}
      </span>
      {tea.special && (
        <span class="chip gold">
          <Icon name="star" />
          special
        </span>
      )}
    </div>
  );
}

export function BrewButtons({ tea, brew }: { tea: Tea; brew: Brew }) {
  const lack = useLack(tea.special ? "brewSpecial" : "brew");
  const id = useId();
  const describedBy = lack ? id : undefined;
  return (
    <>
      <Lack text={lack} id={id} />
      <div class="row">
        <Button
          class={lack ? "lacking" : "primary"}
          label={`Brew ${visible(tea.name)}`}
          describedBy={describedBy}
          action={() => brew(tea.name, false)}
        >
          <Icon name="cup" />
          Brew
        </Button>
        <Button
          class={lack ? "lacking" : undefined}
          label={`Brew ${visible(tea.name)} with milk`}
          describedBy={describedBy}
          action={() => brew(tea.name, true)}
        >
          With milk
        </Button>
      </div>
    </>
  );
}
