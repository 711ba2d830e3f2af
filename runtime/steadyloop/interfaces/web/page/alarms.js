// Alarms: their badge, the line at the foot of the page, and the list.

import { confirm, refused } from "./dialogs.js";
import { button, choice, h, loopLink, offer, refill, row, setText, settle, table } from "./dom.js";
import { clock, counted, duration, sentence, stamp, words } from "./format.js";
import { command, locked, send } from "./server.js";

export const PRIORITIES = ["high", "medium", "low"];

const SHELVING_TIMES = [900, 3600, 14_400, 28_800, 86_400, 259_200, 604_800]; // s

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

function operatorButton(label, act) {
  async function press({ target }) {
    target.disabled = true;
    try {
      await act();
    } catch (error) {
      refused(error);
    }
    target.disabled = false;
  }
  return offer(button(label, press), locked("operator"));
}

/** The same for as long as one raising of an alarm offers the same buttons. */
const identity = (alarm) => JSON.stringify([alarm.loop, alarm.alarm, alarm.since, waits(alarm), alarm.shelved]);

/** Gives `check(alarms, lines)`, which lets a line take no press just after another alarm has moved into it. */
function settling() {
  let before = [];
  return (alarms, lines) => {
    const now = alarms.map(identity);
    settle([...lines].filter((_, index) => now[index] !== before[index]));
    before = now;
  };
}

/** An alarm that someone else has acknowledged meanwhile is as good as done. */
const acknowledge = ({ loop, alarm }, how = command) =>
  how("acknowledge", loop, { alarm }).catch((error) => error.status === 409 || Promise.reject(error));

const acknowledgeButton = (alarm) => waits(alarm) && operatorButton("Acknowledge", () => acknowledge(alarm));

/** The loop, or for a device's alarm the device. */
const source = ({ loop, loops, device }) => (loops ? h("a", { href: "#alarms" }, device) : loopLink(loop));

function askToShelve({ loop, alarm, loops, device }, longest) {
  let picked = SHELVING_TIMES[1];
  const offered = SHELVING_TIMES.filter((time) => time <= longest).map((time) => [time, duration(time)]);
  const times = choice("For how long", offered, (time) => times.select((picked = time)));
  times.select(picked);
  confirm({
    title: `Shelve “${words(alarm)}” of ${loops ? device : loop}?`,
    content: times.element,
    explain: () => h("p", "For this time the alarm calls nobody. It stays in the list, and comes back by itself."),
    verb: "Shelve",
    act: () => command("shelve", loop, { alarm, duration: picked }),
  });
}

export function alarmLine(footer) {
  const check = settling();
  return (live) => {
    const alarm = live?.listed && live.alarms[0];
    refill(footer, [!live, alarm, live?.listed, live?.shelved, locked("operator")], () => {
      const shelved = live?.shelved > 0 && h("a.more", { href: "#alarms" }, `${live.shelved} shelved`);
      if (!alarm) return live && [h("span.quiet.live", "No alarms"), shelved];
      return [
        badge(alarm),
        h("time", clock(alarm.since)),
        h("span.message", source(alarm), h("b", title(alarm)), h("span", sentence(alarm.message))),
        live.listed > 1 && h("a.more", { href: "#alarms" }, `${live.listed - 1} more`),
        acknowledgeButton(alarm),
      ];
    });
    check(alarm ? [alarm] : [], [footer]);
  };
}

export function alarmsView(plant) {
  const [summary, list] = [h("span.summary"), h("div.list.alarms")];
  const check = settling();
  let waiting = [];

  const acknowledgeAll = button("Acknowledge all shown", () => {
    const seen = waiting.map(identity); // not those that come while the question is open
    confirm({
      title: `Acknowledge ${counted(seen.length, "alarm")}?`,
      explain: () => h("p", "Those that are still active stay in the list."),
      verb: "Confirm",
      act: async () => {
        for (const alarm of waiting) if (seen.includes(identity(alarm))) await acknowledge(alarm, send);
      },
    });
  });

  const line = (alarm) =>
    row(
      badge(alarm),
      h("time", stamp(alarm.since)),
      source(alarm),
      [
        h("b", words(alarm.alarm)),
        ` ${sentence(alarm.message)}`,
        alarm.count > 1 && ` Raised ${alarm.count} times.`,
        alarm.loops && h("div.members", "Loops:", alarm.loops.map(loopLink)),
        alarm.active && h("div.quiet", alarm.advice),
      ],
      stateOf(alarm),
      [
        acknowledgeButton(alarm),
        alarm.shelved
          ? operatorButton("Unshelve", () => command("shelve", alarm.loop, { alarm: alarm.alarm, duration: 0 }))
          : operatorButton("Shelve…", () => askToShelve(alarm, plant.longest_shelving)),
      ],
    );

  return {
    element: h("section.panel", h("div.toolbar", summary, acknowledgeAll), list),
    query: { view: "alarms" },
    update({ alarms, listed, unacknowledged, shelved }) {
      waiting = alarms.filter(waits);
      acknowledgeAll.disabled = !waiting.length || Boolean(locked("operator"));
      const cut = listed + shelved > alarms.length ? `; the ${alarms.length} most urgent are shown` : "";
      setText(
        summary,
        `${listed} listed, ${unacknowledged} unacknowledged${shelved ? `, ${shelved} shelved` : ""}${cut}`,
      );
      refill(list, [alarms, locked("operator")], () =>
        alarms.length
          ? table(["", "Since", "Loop", "Alarm", "State", ""], alarms.map(line))
          : h("div.empty.live", "No alarms."),
      );
      check(alarms, list.querySelectorAll("tbody tr"));
    },
  };
}
