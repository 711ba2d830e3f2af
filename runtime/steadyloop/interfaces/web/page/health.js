// How well each loop is doing, the worst first, and the same figures for one loop.

import { button, h, loopSearch, tabLink, table, wrapped } from "./dom.js";
import { counted, duration, short, withUnit } from "./format.js";
import { refreshed, state } from "./server.js";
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
  suggested && tabLink(loop, "tuning", "See the retune that is offered");

/** One loop's figures, each as a label and a text. */
export function healthFigures(loop, health) {
  const states = Object.entries(health.states).filter(([, share]) => share > 0);
  return [
    ["Watched for", duration(health.watched)],
    ["States", states.map(([name, share]) => `${STATES[name].label} ${percent(share)}`).join(", ") || "–"],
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

function line([loop, health]) {
  const figure = (label, text) => [h("span.cell-label", `${label} `), text];
  const cells = [
    tabLink(loop, "details", loop.name),
    [verdict(health), health.score > 0 && h("div", health.advice, " ", retuneLink(loop, health))],
    figure("In control", health.watched ? percent(health.states.control) : "–"),
    figure("At a limit", health.watched ? percent(health.at_limit) : "–"),
    figure("Travel", travel(loop, health)),
    figure("Noise", noise(loop, health)),
  ];
  return h("tr", { key: loop.name }, wrapped("td", cells));
}

export function healthView() {
  let [healths, most] = [null, PAGE];
  const refresh = refreshed("api/health", (answer) => (healths = new Map(Object.entries(answer))));
  return () => {
    refresh({ run: state.plant.run }, REFRESH);
    const [search, finds] = loopSearch();
    const loops = state.plant.loops.map((loop) => [loop, healths?.get(loop.name)]).filter(([, health]) => health);
    const poor = loops.filter(([, { score }]) => score > 0).length;
    const summary = healths && `${counted(loops.length, "loop")}, ${poor || "none"} with a finding`;
    const found = loops.filter(([loop]) => finds(loop)).sort((a, b) => b[1].score - a[1].score);
    const more = found.length > most && button("Show more", () => (most += PAGE));
    const list = found.length
      ? table(["Loop", "Finding", "In control", "At a limit", "Valve travel", "Noise"], found.slice(0, most).map(line))
      : healths && h("div.empty", "No loop matches.");
    const tools = h("div.toolbar", h("span.summary.live", summary), search, more);
    return h("section.panel", tools, refresh.failure, h("div.list.health", list));
  };
}
