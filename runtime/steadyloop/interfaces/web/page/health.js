// How well each loop is doing, the worst first, and the same figures for one loop.

import { button, h, loopAddress, refill, row, searchBox, setText, table } from "./dom.js";
import { counted, duration, short, withUnit } from "./format.js";
import { get, refreshed } from "./server.js";
import { STATES } from "./states.js";

const REFRESH = 3; // s
const PAGE = 40; // loops
const ALARMING = 50; // the least score of a loop that has a health alarm

const percent = (share) => `${short(100 * share, share < 0.1 ? 1 : 2)}%`;
const against = (measured, designed, unit) =>
  measured == null ? "–" : withUnit(short(measured, 2), unit) + (designed ? ` (design ${short(designed, 2)})` : "");
const travel = (loop, health) => against(health.travel, health.design_travel, `${loop.output?.unit}/h`);
const noise = (loop, health) => against(health.noise, health.design_noise, loop.pv.unit);

export const verdict = ({ score, summary }) => h(`b.verdict${score >= ALARMING ? ".poor" : ""}`, summary);

export const retuneLink = (loop, { suggested }) =>
  suggested && h("a", { href: loopAddress(loop.name, "tuning") }, "See the retune that is offered");

/** One loop's figures, each as a label and a text. */
export function healthFigures(loop, health) {
  const states = Object.entries(health.states).filter(([, share]) => share > 0);
  return [
    ["Watched for", duration(health.watched)],
    ["States", states.map(([state, share]) => `${STATES[state].label} ${percent(share)}`).join(", ") || "–"],
    ["At a limit", percent(health.at_limit)],
    ["Valve travel", travel(loop, health)],
    ["Reversals", against(health.reversals, null, "an hour")],
    ["Noise", noise(loop, health)],
    health.period && [
      "Cycle",
      `${duration(health.period)}, amplitude ${against(health.amplitude, null, loop.pv.unit)}`,
    ],
    health.band && ["Stiction", against(health.band, null, loop.output.unit)],
    ["Model", { unchecked: "Not checked yet", fits: "It fits", changed: "The process has changed" }[health.model]],
  ].filter(Boolean);
}

function line(loop, health) {
  const figure = (label, text) => [h("span.cell-label", `${label} `), text];
  return row(
    h("a", { href: loopAddress(loop.name, "details") }, loop.name),
    [verdict(health), health.score > 0 && h("div", health.advice, " ", retuneLink(loop, health))],
    figure("In control", health.watched ? percent(health.states.control) : "–"),
    figure("At a limit", health.watched ? percent(health.at_limit) : "–"),
    figure("Travel", travel(loop, health)),
    figure("Noise", noise(loop, health)),
  );
}

export function healthView(plant) {
  const [summary, list] = [h("span.summary.live"), h("div.list.health")];
  const search = searchBox(show);
  const more = button("Show more", () => show((most += PAGE)), { hidden: true });
  let [healths, most] = [new Map(), PAGE];

  function show() {
    const loops = plant.loops.filter((loop) => healths.has(loop.name)).map((loop) => [loop, healths.get(loop.name)]);
    const poor = loops.filter(([, { score }]) => score > 0).length;
    setText(summary, `${counted(loops.length, "loop")}, ${poor || "none"} with a finding`);
    const found = loops.filter(([loop]) => search.finds(loop)).sort((a, b) => b[1].score - a[1].score);
    more.hidden = found.length <= most;
    const rows = found.slice(0, most).map((each) => line(...each));
    refill(
      list,
      rows.map((each) => each.textContent),
      () =>
        rows.length
          ? table(["Loop", "Finding", "In control", "At a limit", "Valve travel", "Noise"], rows)
          : h("div.empty", "No loop matches."),
    );
  }

  function take(answer) {
    healths = new Map(Object.entries(answer));
    show();
  }

  const refresh = refreshed(
    () => get("api/health"),
    take,
    () => REFRESH,
  );
  return {
    element: h("section.panel", h("div.toolbar", summary, search, more), refresh.failure, list),
    follow(parameters) {
      search.value = parameters.get("find");
      refresh(true);
    },
    update: () => void refresh(),
  };
}
