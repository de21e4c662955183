import { Card, Table } from "../ui/layout";
import { Paged, usePages } from "../ui/pages";

interface Entry {
  id: string;
  time: string;
  action: string;
  actor: string | null;
  target: string | null;
  outcome: "success" | "failure" | "unknown";
  detail: string;
  address: string | null;
}

const TONES = { success: "good", failure: "bad", unknown: "gold" };
const moment = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

export function Audit() {
  const pages = usePages<Entry>("/api/identity/audit?limit=15");
  const refresh = (
    <button type="button" onClick={pages.retry}>
      Refresh
    </button>
  );
  return (
    <Card title="Audit trail" tools={refresh}>
      <Paged pages={pages} of="the audit trail" empty="Nothing has happened yet.">
        {(entries) => (
          <Table columns={["What", "Who", "When", "Outcome"]}>
            {entries.map((entry) => (
              <tr key={entry.id}>
                <td>
                  <p>
                    <b>{entry.action}</b> <bdi>{entry.target}</bdi>
                    <small>{entry.detail}</small>
                  </p>
                </td>
                <td data-label="Who" class="who">
                  <p>
                    {entry.actor}
                    <small>{entry.address}</small>
                  </p>
                </td>
                <td data-label="When" class="unbroken">
                  <time dateTime={entry.time}>{moment.format(new Date(entry.time))}</time>
                </td>
                <td data-label="Outcome" class="unbroken">
                  <span class={`chip ${TONES[entry.outcome]}`}>{entry.outcome}</span>
                </td>
              </tr>
            ))}
          </Table>
        )}
      </Paged>
    </Card>
  );
}
