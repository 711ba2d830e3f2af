// The audit trail and the event log, of one loop or of all.

import { button, choice, fill, h, loopLink, notice, refill, row, table } from "./dom.js";
import { sentence, stamp, words } from "./format.js";
import { get } from "./server.js";

const PAGE = 100; // entries
const REFRESH = 2000; // ms
const FILTERS = [
  ["", "All"],
  ["change refusal", "Changes"],
  ["refusal", "Refusals"],
  ["alarm", "Alarms"],
  ["status", "Status"],
];

function line(entry, withLoop) {
  const change = [entry.old, entry.new].filter(Boolean).join(" → ");
  const detail = [change && h("div", {}, change), entry.note && h("div.quiet", {}, entry.note)];
  const what = [entry.kind === "refusal" && h("span.tag", {}, "Refused"), h("b", {}, words(entry.what))];
  const who = [entry.who, entry.door && h("span.quiet", {}, ` ${entry.door}`)];
  return row(
    h("time", {}, stamp(entry.time)),
    ...(withLoop ? [entry.loop && loopLink(entry.loop)] : []),
    what,
    detail,
    who,
  );
}

export function eventsView(loop) {
  const [list, failure] = [h("div.list.events"), h("div")];
  const filter = choice("Show", FILTERS, (picked) => {
    filter.select((kinds = picked));
    load();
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
  let [kinds, end, entries, due, latest] = ["", null, [], 0, 0];
  filter.select(kinds);

  function turnTo(time) {
    end = time || null;
    list.scrollTop = 0;
    load();
  }

  async function load() {
    const turn = ++latest;
    due = Infinity;
    const query = Object.entries({ limit: PAGE, loop, end }).filter(([, value]) => value != null);
    const answer = await get("api/events", [
      ...query,
      ...kinds
        .split(" ")
        .filter(Boolean)
        .map((kind) => ["kind", kind]),
    ]).catch((error) => error);
    if (turn !== latest) return;
    const failed = answer instanceof Error;
    if (failed || !end) due = performance.now() + REFRESH;
    fill(failure, failed && notice("refused", sentence(answer.message)));
    if (failed) return;
    entries = answer;
    older.disabled = entries.length < PAGE;
    newest.disabled = !end;
    const headings = ["Time", ...(loop ? [] : ["Loop"]), "What", "Detail", "Who"];
    refill(list, entries, () =>
      entries.length
        ? table(
            headings,
            entries.map((entry) => line(entry, !loop)),
          )
        : h("div.empty", {}, "No events."),
    );
  }

  return {
    element: h(
      "section.panel",
      {},
      h("div.toolbar", {}, filter.element, h("span.gap"), h("label.until", {}, "Up to", until), older, newest),
      failure,
      list,
    ),
    update: () => performance.now() > due && load(),
  };
}
