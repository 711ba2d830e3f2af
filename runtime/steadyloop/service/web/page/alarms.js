// Alarms: their badge, the line at the foot of the page, and the list.

import { confirm, toast } from "./dialogs.js";
import { button, h, loopLink, refill, row, setText, table } from "./dom.js";
import { clock, stamp, words } from "./format.js";
import { command, locked } from "./server.js";

export const PRIORITIES = ["high", "medium", "low"];

const stateOf = ({ active, acknowledged }) =>
  `${active ? "Active" : "Cleared"}, ${acknowledged ? "" : "un"}acknowledged`;

export const title = ({ alarm, active }) => words(alarm) + (active ? "" : " (cleared)");

/** A priority has a shape and a number as well as a colour. It blinks until acknowledged, and is grey once cleared. */
export function badge(alarm) {
  const label = `${words(alarm.priority)} priority. ${stateOf(alarm)}`;
  const classes = `${alarm.priority}${alarm.acknowledged ? "" : ".new"}${alarm.active ? "" : ".cleared"}`;
  return h(`span.badge.${classes}`, { role: "img", title: label }, String(PRIORITIES.indexOf(alarm.priority) + 1));
}

function acknowledgeButton({ loop, alarm, acknowledged }) {
  async function send({ target }) {
    target.disabled = true;
    try {
      await command("acknowledge", loop, { alarm });
    } catch (error) {
      target.disabled = false;
      toast("refused", error.message);
    }
  }
  const reason = locked("operator");
  return !acknowledged && button("Acknowledge", send, { disabled: Boolean(reason), title: reason });
}

export function alarmLine(footer) {
  return (live) => {
    const alarm = live?.alarms[0];
    refill(footer, [!live, alarm, live?.listed, locked("operator")], () => {
      if (!alarm) return live && h("span.quiet.live", {}, "No alarms");
      return [
        badge(alarm),
        h("time", {}, clock(alarm.since)),
        loopLink(alarm.loop),
        h("span.message", {}, h("b", {}, title(alarm)), ` ${alarm.message}`),
        live.listed > 1 && h("a.more", { href: "#alarms" }, `${live.listed - 1} more`),
        acknowledgeButton(alarm),
      ];
    });
  };
}

export function alarmsView() {
  const [summary, list] = [h("span.summary"), h("div.list.alarms")];
  let waiting = [];

  const acknowledgeAll = button("Acknowledge all shown", () => {
    const seen = waiting; // not those that come while the question is open
    confirm({
      title: `Acknowledge ${seen.length} ${seen.length === 1 ? "alarm" : "alarms"}?`,
      content: h("p", {}, "Those that are still active stay in the list."),
      verb: "Confirm",
      act: async () => {
        for (const { loop, alarm } of seen) await command("acknowledge", loop, { alarm });
      },
    });
  });

  const line = (alarm) =>
    row(
      badge(alarm),
      h("time", {}, stamp(alarm.since)),
      loopLink(alarm.loop),
      [h("b", {}, words(alarm.alarm)), ` ${alarm.message}`],
      stateOf(alarm),
      acknowledgeButton(alarm),
    );

  return {
    element: h("section.panel", {}, h("div.toolbar", {}, summary, acknowledgeAll), list),
    query: { view: "alarms" },
    update({ alarms, listed, unacknowledged }) {
      waiting = alarms.filter((alarm) => !alarm.acknowledged);
      acknowledgeAll.disabled = !waiting.length || Boolean(locked("operator"));
      const cut = listed > alarms.length ? `; the ${alarms.length} most urgent are shown` : "";
      setText(summary, `${listed} listed, ${unacknowledged} unacknowledged${cut}`);
      refill(list, [alarms, locked("operator")], () =>
        alarms.length
          ? table(["", "Since", "Loop", "Alarm", "State", ""], alarms.map(line))
          : h("div.empty.live", {}, "No alarms."),
      );
    },
  };
}
