// Every loop as a tile, the abnormal ones first. Only the tiles on the screen are kept up to date.

import { PRIORITIES, badge, title } from "./alarms.js";
import { choice, fill, h, keepInAddress, loopAddress, refill, searchBox, setText } from "./dom.js";
import { counted, inUnits, outputs, reading, sentence } from "./format.js";
import { gauge } from "./gauge.js";
import { modeText, offMode, overruled, resting, tint } from "./states.js";

const [FAULT, QUIET_ALARM, OFF_MODE, NORMAL] = [6, 7, 8, 9]; // the ranks after those of active alarms

const SHOWN = Object.entries({ "": "All", yes: "Abnormal" });

const calls = (alarm) => alarm?.active && !alarm.shelved;

function rank({ loop, values, alarm }) {
  if (calls(alarm)) return PRIORITIES.indexOf(alarm.priority) + (alarm.acknowledged ? PRIORITIES.length : 0);
  if (!resting(values) && (values.causes.length || overruled(values))) return FAULT;
  if (alarm) return QUIET_ALARM;
  return offMode(loop, values) ? OFF_MODE : NORMAL;
}

/** Builds a tile's content when it is first seen, and gives the function that updates it. */
function furnish({ loop, element }) {
  const [mode, pv, setpoint, status] = [h("span.mode.live"), h("b"), h("b"), h("div.status.live")];
  const driven = outputs(loop).map((output) => ({ ...output, cell: h("b") }));
  const lines = driven.map(({ side = "out", cell }) => [side.toUpperCase(), cell]);
  const indicator = gauge("across", loop.pv);
  element.firstChild.append(mode);
  element.append(
    h("div.values", h("div.pv.live", pv, h("small", loop.pv.unit)), h("div.others.live", "SP", setpoint, lines)),
    indicator.element,
    status,
  );
  return ({ values, alarm }) => {
    setText(pv, reading(values.pv, loop.pv));
    setText(setpoint, reading(values.setpoint, loop.pv));
    for (const { cell, of, scale } of driven) setText(cell, inUnits(of(values), scale));
    const state = overruled(values);
    setText(tint(mode, state), modeText(values));
    mode.classList.toggle("off", offMode(loop, values));
    indicator.show(values.pv, values.setpoint, [], values.levels);
    element.dataset.priority = calls(alarm) ? alarm.priority : "";
    const cause = values.causes.map(({ text }) => sentence(text)).join(" ") || state?.means;
    refill(status, [alarm, cause, values.mode], () => {
      const text =
        (alarm && title(alarm)) ||
        cause ||
        (offMode(loop, values) ? `In ${values.mode}` : loop.description || "Normal");
      return [alarm && badge(alarm), h("span", { title: cause || alarm?.message || text }, text)];
    });
    status.classList.toggle("quiet", !alarm && (!cause || resting(values)));
  };
}

export function overview(plant) {
  const tiles = plant.loops.map((loop) => {
    const name = h("div.name", h("span", loop.name));
    return { loop, element: h("a.tile", { href: loopAddress(loop.name) }, name) };
  });
  const byElement = new Map(tiles.map((tile) => [tile.element, tile]));
  const search = searchBox(arrange);
  const filter = choice("Show", SHOWN, (picked) => {
    keepInAddress({ abnormal: picked });
    filter.select((abnormalOnly = picked));
    arrange();
  });
  const [summary, grid] = [h("span.summary.live"), h("div.tiles")];
  let abnormalOnly = "";
  let order = null;

  const paint = (tile) => tile.visible && (tile.paint ??= furnish(tile))(tile);
  const sight = new IntersectionObserver(
    (entries) =>
      entries.forEach((entry) => paint(Object.assign(byElement.get(entry.target), { visible: entry.isIntersecting }))),
    { root: grid, rootMargin: "200px" },
  );
  tiles.forEach((tile) => sight.observe(tile.element));

  function arrange() {
    if (!tiles[0]?.values) return;
    const next = tiles
      .filter((tile) => search.finds(tile.loop) && (!abnormalOnly || tile.rank < NORMAL))
      .sort((a, b) => a.rank - b.rank);
    if (next.length === order?.length && next.every((tile, index) => tile === order[index])) return;
    order = next;
    fill(grid, next.length ? next.map((tile) => tile.element) : h("div.empty", "No loop matches."));
  }

  return {
    element: h("section.overview", h("div.toolbar", summary, search, filter.element), grid),
    query: { view: "overview" },
    follow(parameters) {
      search.value = parameters.get("find");
      filter.select((abnormalOnly = parameters.get("abnormal") ?? ""));
      arrange();
    },
    update(live) {
      const alarms = new Map(live.worst.map((alarm) => [alarm.loop, alarm]));
      tiles.forEach((tile, index) => {
        Object.assign(tile, { values: live.loops[index], alarm: alarms.get(tile.loop.name) });
        tile.rank = rank(tile);
        paint(tile);
      });
      const abnormal = tiles.filter((tile) => tile.rank < NORMAL).length;
      setText(summary, `${counted(tiles.length, "loop")}, ${abnormal || "none"} abnormal`);
      arrange();
    },
    close: () => sight.disconnect(),
  };
}
