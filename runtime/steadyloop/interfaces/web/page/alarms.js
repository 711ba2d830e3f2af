// Alarms: their badge, the line at the foot of the page, and the list.

import { confirm } from "./dialogs.js";
import { button, choice, h, loopLink, off, table, wrapped } from "./dom.js";
import { clock, counted, duration, sentence, stamp, words } from "./format.js";
import { command, locked, send, state } from "./server.js";

export const PRIORITIES = ["high", "medium", "low"];

const SHELVING_TIMES = [900, 3600, 14_400, 28_800, 86_400, 259_200, 604_800]; // s
const ROWS_A_POLL = 50; // a long list grows by these, since a slow panel would stand still to draw it all at once

const stateOf = ({ active, acknowledged, shelved, shelved_until }) =>
  shelved
    ? `${active ? "Active" : "Cleared"}, shelved until ${stamp(shelved_until).slice(0, -3)}`
    : `${active ? "Active" : "Cleared"}, ${acknowledged ? "" : "un"}acknowledged`;

export const title = ({ alarm, active, shelved }) =>
  words(alarm) + (shelved ? " (shelved)" : active ? "" : " (cleared)");

const waits = (alarm) => !alarm.acknowledged && !alarm.shelved;

/** A priority has a shape and a number as well as a colour.
 * It blinks until acknowledged, and is grey once cleared or shelved. */
export function badge(alarm) {
  const label = `${words(alarm.priority)} priority. ${stateOf(alarm)}`;
  const classes = `${alarm.priority}${waits(alarm) ? ".new" : ""}${alarm.active && !alarm.shelved ? "" : ".cleared"}`;
  return h(`span.badge.${classes}`, { role: "img", title: label }, String(PRIORITIES.indexOf(alarm.priority) + 1));
}

/** The same for as long as one raising of an alarm offers the same buttons.
 * As a key, it lets no press land on an alarm that has only just taken another's place. */
const identity = (alarm) => JSON.stringify([alarm.loop, alarm.alarm, alarm.since, waits(alarm), alarm.shelved]);

function operatorButton(label, alarm, act) {
  async function press({ target }) {
    target.disabled = true;
    await act(alarm).finally(() => (target.disabled = Boolean(locked("operator"))));
  }
  return button(label, press, { key: label + identity(alarm), ...off(locked("operator")) });
}

/** An alarm that someone else has acknowledged meanwhile is as good as done. */
const acknowledge = ({ loop, alarm }, how = command) =>
  how("acknowledge", loop, { alarm }).catch((error) => error.status === 409 || Promise.reject(error));

const acknowledgeButton = (alarm) => waits(alarm) && operatorButton("Acknowledge", alarm, acknowledge);

const shelve = ({ loop, alarm }, duration) => command("shelve", loop, { alarm, duration });

/** The loop, or for a device's alarm the device. */
const source = ({ loop, loops, device }) => (loops ? h("a", { href: "#alarms" }, device) : loopLink(loop));

async function askToShelve(alarm) {
  let picked = SHELVING_TIMES[1];
  const times = SHELVING_TIMES.filter((time) => time <= state.plant.longest_shelving);
  const offered = times.map((time) => [time, duration(time)]);
  confirm({
    title: `Shelve “${words(alarm.alarm)}” of ${alarm.loops ? alarm.device : alarm.loop}?`,
    content: () => choice("For how long", offered, picked, (time) => (picked = time)),
    explain: () => h("p", "For this time the alarm calls nobody. It stays in the list, and comes back by itself."),
    verb: "Shelve",
    act: () => shelve(alarm, picked),
  });
}

export function alarmLine({ alarms: [alarm], listed, shelved }) {
  const more = (count, word) => count > 0 && h("a.more", { href: "#alarms" }, `${count} ${word}`);
  if (!listed) return [h("span.quiet.live", "No alarms"), more(shelved, "shelved")];
  return [
    badge(alarm),
    h("time", clock(alarm.since)),
    h("span.message", source(alarm), h("b", title(alarm)), h("span", sentence(alarm.message))),
    more(listed - 1, "more"),
    acknowledgeButton(alarm),
  ];
}

function line(alarm, place) {
  const about = [
    h("b", words(alarm.alarm)),
    ` ${sentence(alarm.message)}`,
    alarm.count > 1 && ` Raised ${alarm.count} times.`,
    alarm.loops && h("div.members", "Loops:", alarm.loops.map(loopLink)),
    alarm.active && h("div.quiet", alarm.advice),
  ];
  const shelving = alarm.shelved
    ? operatorButton("Unshelve", alarm, () => shelve(alarm, 0))
    : operatorButton("Shelve…", alarm, askToShelve);
  const cells = [badge(alarm), h("time", stamp(alarm.since)), source(alarm), about, stateOf(alarm)];
  return h("tr", { key: place + identity(alarm) }, wrapped("td", cells), h("td", acknowledgeButton(alarm), shelving));
}

function acknowledgeAll(rows) {
  const waiting = () => state.live.alarms.filter(waits);
  const seen = rows.filter(waits).map(identity); // not those that come while the question is open
  confirm({
    title: `Acknowledge ${counted(seen.length, "alarm")}?`,
    explain: () => h("p", "Those that are still active stay in the list."),
    async act() {
      for (const alarm of waiting()) if (seen.includes(identity(alarm))) await acknowledge(alarm, send);
    },
  });
}

export function alarmsView() {
  let [rows, shown, list] = [[], null, null]; // a long list is described only when it changes
  return (live) => {
    if (!live) return h("section.panel");
    const { alarms, listed, unacknowledged, shelved } = live;
    rows = alarms.slice(0, rows.length + ROWS_A_POLL);
    const now = JSON.stringify([rows, locked("operator")]);
    if (now !== shown) [shown, list] = [now, table(["", "Since", "Loop", "Alarm", "State", ""], rows.map(line))];
    const cut = listed + shelved > alarms.length ? `; the ${alarms.length} most urgent are shown` : "";
    const summary = `${listed} listed, ${unacknowledged} unacknowledged${shelved ? `, ${shelved} shelved` : ""}${cut}`;
    const disabled = !rows.some(waits) || Boolean(locked("operator"));
    const all = button("Acknowledge all shown", () => acknowledgeAll(rows), { disabled });
    return h(
      "section.panel",
      h("div.toolbar", h("span.summary", summary), all),
      h("div.list.alarms", alarms.length ? list : h("div.empty.live", "No alarms.")),
    );
  };
}
