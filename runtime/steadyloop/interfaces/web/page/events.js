// The audit trail and the event log, of one loop or of all.

import { button, choice, fill, h, loopLink, notice, refill, row, table } from "./dom.js";
import { sentence, stamp } from "./format.js";
import { get, refreshed } from "./server.js";

const PAGE = 100; // entries
const REFRESH = 2000; // ms
const FILTERS = [
  ["change refusal alarm status", "All"],
  ["change refusal", "Changes"],
  ["refusal", "Refusals"],
  ["alarm", "Alarms"],
  ["status", "Status"],
  ["routine", "Routine"],
];
const DOORS = { opcua: "OPC UA", cli: "command line", scan: "" };

function line(entry, withLoop) {
  const door = DOORS[entry.door] ?? entry.door;
  return row(
    h("time", {}, stamp(entry.time)),
    ...(withLoop ? [entry.loop && loopLink(entry.loop)] : []),
    h(`div.sentence.${entry.kind}`, {}, entry.text),
    h("span.quiet", {}, entry.who, door && ` (${door})`),
  );
}

export function eventsView(loop) {
  const [list, failure] = [h("div.list.events"), h("div")];
  const filter = choice("Show", FILTERS, (picked) => {
    filter.select((kinds = picked));
    refresh(true);
  });
  const until = h("input", {
    type: "datetime-local",
    "aria-label": "Show events up to",
    onchange: () => turnTo(until.valueAsNumber && new Date(until.value) / 1000 + 60),
  });
  const newest = button("Newest", () => {
    until.value = "";
    turnTo(null);
  });
  const older = button("Older", () => turnTo(entries.at(-1).time - 1e-6), { disabled: true });
  let [kinds, end, entries] = [FILTERS[0][0], null, []];
  filter.select(kinds);

  function turnTo(time) {
    end = time || null;
    list.scrollTop = 0;
    refresh(true);
  }

  function ask() {
    const query = Object.entries({ limit: PAGE, loop, end }).filter(([, value]) => value != null);
    return get("api/events", [...query, ...kinds.split(" ").map((kind) => ["kind", kind])]);
  }

  function show(answer) {
    fill(failure, answer instanceof Error && notice("refused", sentence(answer.message)));
    if (answer instanceof Error) return;
    entries = answer;
    older.disabled = entries.length < PAGE;
    newest.disabled = !end;
    const headings = ["Time", ...(loop ? [] : ["Loop"]), "What happened", "Who"];
    refill(list, entries, () =>
      entries.length
        ? table(
            headings,
            entries.map((entry) => line(entry, !loop)),
          )
        : h("div.empty", {}, "No events."),
    );
  }

  const refresh = refreshed(ask, show, REFRESH);
  return {
    element: h(
      "section.panel",
      {},
      h("div.toolbar", {}, filter.element, h("span.gap"), h("label.until", {}, "Up to", until), older, newest),
      failure,
      list,
    ),
    update: () => void refresh(),
  };
}
