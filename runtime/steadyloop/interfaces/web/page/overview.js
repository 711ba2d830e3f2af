// Every loop as a tile, the abnormal ones first. Only the tiles on the screen are kept up to date.

import { PRIORITIES, badge, title } from "./alarms.js";
import { choice, fill, h, loopAddress, refill, setText } from "./dom.js";
import { counted, inUnits, reading } from "./format.js";
import { gauge } from "./gauge.js";
import { offMode, overruled, tint } from "./states.js";

const [FAULT, CLEARED, OFF_MODE, NORMAL] = [6, 7, 8, 9]; // the ranks after those of active alarms

export const named = (loop, wanted) => `${loop.name} ${loop.description}`.toLowerCase().includes(wanted);

function rank({ loop, values, alarm }) {
  if (alarm?.active) return PRIORITIES.indexOf(alarm.priority) + (alarm.acknowledged ? PRIORITIES.length : 0);
  if (values.causes.length || overruled(values)) return FAULT;
  if (alarm) return CLEARED;
  return offMode(loop, values.mode) ? OFF_MODE : NORMAL;
}

/** Builds a tile's content when it is first seen, and gives the function that updates it. */
function furnish({ loop, element }) {
  const [mode, pv, setpoint, output, status] = [h("span.mode.live"), h("b"), h("b"), h("b"), h("div.status.live")];
  const indicator = gauge("across", loop.pv, loop.levels);
  element.firstChild.append(mode);
  element.append(
    h(
      "div.values",
      {},
      h("div.pv.live", {}, pv, h("small", {}, loop.pv.unit)),
      h("div.others.live", {}, "SP", setpoint, "OUT", output),
    ),
    indicator.element,
    status,
  );
  return ({ values, alarm }) => {
    setText(pv, reading(values.pv, loop.pv));
    setText(setpoint, reading(values.setpoint, loop.pv));
    setText(output, inUnits(values.output, loop.output));
    const state = overruled(values);
    setText(tint(mode, state), state ? `${values.mode}: ${state.label}` : values.mode);
    mode.classList.toggle("off", offMode(loop, values.mode));
    indicator.show(values.pv, values.setpoint);
    element.dataset.priority = alarm?.active ? alarm.priority : "";
    const cause = values.causes.map(({ text }) => text).join("; ") || state?.means;
    refill(status, [alarm, cause, values.mode], () => {
      const text =
        (alarm && title(alarm)) ||
        cause ||
        (offMode(loop, values.mode) ? `In ${values.mode}` : loop.description || "Normal");
      return [alarm && badge(alarm), h("span", { title: cause || alarm?.message || text }, text)];
    });
    status.classList.toggle("quiet", !alarm && !cause);
  };
}

export function overview(plant) {
  const tiles = plant.loops.map((loop) => {
    const name = h("div.name", {}, h("span", { title: loop.name }, loop.name));
    return { loop, element: h("a.tile", { href: loopAddress(loop.name) }, name) };
  });
  const byElement = new Map(tiles.map((tile) => [tile.element, tile]));
  const search = h("input", {
    type: "search",
    placeholder: "Find a loop",
    "aria-label": "Find a loop",
    oninput: arrange,
  });
  const filter = choice(
    "Show",
    [
      [false, "All"],
      [true, "Abnormal"],
    ],
    (picked) => {
      filter.select((abnormalOnly = picked));
      arrange();
    },
  );
  const [summary, grid] = [h("span.summary.live"), h("div.tiles")];
  let abnormalOnly = false;
  let order = null;
  filter.select(false);

  const paint = (tile) => tile.visible && (tile.paint ??= furnish(tile))(tile);
  const sight = new IntersectionObserver(
    (entries) =>
      entries.forEach((entry) => paint(Object.assign(byElement.get(entry.target), { visible: entry.isIntersecting }))),
    { root: grid, rootMargin: "200px" },
  );
  tiles.forEach((tile) => sight.observe(tile.element));

  function arrange() {
    if (!tiles[0]?.values) return;
    const wanted = search.value.trim().toLowerCase();
    const next = tiles
      .filter((tile) => named(tile.loop, wanted) && (!abnormalOnly || tile.rank < NORMAL))
      .sort((a, b) => a.rank - b.rank);
    if (next.length === order?.length && next.every((tile, index) => tile === order[index])) return;
    order = next;
    fill(grid, next.length ? next.map((tile) => tile.element) : h("div.empty", {}, "No loop matches."));
  }

  return {
    element: h("section.overview", {}, h("div.toolbar", {}, summary, search, filter.element), grid),
    query: { view: "overview" },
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
