// The audit trail and the event log, of one loop or of all.

import { refused } from "./dialogs.js";
import { button, choice, h, keepInAddress, loopLink, refill, row, table } from "./dom.js";
import { sentence, stamp } from "./format.js";
import { download, get, refreshed } from "./server.js";

const PAGE = 100; // entries
const REFRESH = 2; // s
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
    h("time", stamp(entry.time)),
    ...(withLoop ? [entry.loop && loopLink(entry.loop)] : []),
    h(`div.sentence.${entry.kind}`, sentence(entry.text)),
    h("span.quiet", entry.who, door && ` (${door})`),
  );
}

export function eventsView(loop) {
  const list = h("div.list.events");
  const filter = choice("Show", FILTERS, (kinds) => turn({ kinds }));
  const person = h("input", { type: "search", placeholder: "Person", "aria-label": "Person" });
  const until = h("input", { type: "datetime-local", "aria-label": "Show events up to" });
  person.onchange = () => turn({ who: person.value.trim() });
  until.onchange = () => turn({ until: until.value });
  const older = button("Older", () => turn({ before: entries.at(-1).id }));
  const newer = button("Newer", () => turn({ after: entries[0]?.id }));
  const newest = button("Newest", () => turn({ until: "" }));
  const save = button("CSV", () => download("api/events.csv", "events.csv", filters()).catch(refused));
  let [chosen, entries] = [{}, []];

  /** A page lies before or after an entry's id, since many entries can share a time. */
  function turn(changes) {
    keepInAddress({ before: null, after: null, ...changes });
    follow(new URLSearchParams(location.hash.split("?")[1]));
  }

  function follow(parameters) {
    chosen = { kinds: FILTERS[0][0], who: "", until: "", ...Object.fromEntries(parameters) };
    filter.select(chosen.kinds);
    [person.value, until.value, list.scrollTop] = [chosen.who, chosen.until, 0];
    older.disabled = newer.disabled = true;
    refresh(true);
  }

  const given = (query) => Object.entries(query).filter(([, value]) => value);
  const filters = () => [
    ...given({ loop, who: chosen.who, end: chosen.until && new Date(chosen.until) / 1000 + 60 }),
    ...chosen.kinds.split(" ").map((kind) => ["kind", kind]),
  ];
  const ask = () =>
    get("api/events", [...filters(), ...given({ limit: PAGE, before: chosen.before, after: chosen.after })]);

  function show(answer) {
    if (chosen.after && answer.length < PAGE) return turn({});
    entries = answer;
    older.disabled = entries.length < PAGE;
    newer.disabled = !chosen.before && !chosen.after;
    newest.disabled = newer.disabled && !chosen.until;
    const headings = ["Time", ...(loop ? [] : ["Loop"]), "What happened", "Who"];
    const lines = () => entries.map((entry) => line(entry, !loop));
    refill(list, entries, () => (entries.length ? table(headings, lines()) : h("div.empty", "No events.")));
  }

  const refresh = refreshed(ask, show, () => REFRESH);
  const tools = [filter.element, person, h("label.until", "Up to", until), h("span.gap")];
  return {
    element: h(
      "section.panel",
      h("div.toolbar", tools, h("div.choice", older, newer, newest), save),
      refresh.failure,
      list,
    ),
    follow,
    update: () => void refresh(),
  };
}

/** What is left of a loop that the file does not have: its events and its history. */
export function removedView(name) {
  const view = eventsView(name);
  const history = () => download("api/history.csv", `${name}.csv`, { loop: name, start: 0 }).catch(refused);
  view.element.prepend(
    h("div.toolbar", h("span.summary", `There is no such loop now: ${name}`), button("Its history", history)),
  );
  return view;
}
