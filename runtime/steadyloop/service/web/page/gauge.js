// A moving analog indicator: a value on its scale, between its alarm levels, with the setpoint's pointer.

import { h } from "./dom.js";
import { short } from "./format.js";

/** `direction` is `across` or `upright`. `levels` holds any of low_low, low, high and high_high. */
export function gauge(direction, { range }, levels = {}) {
  const [low, high] = [Math.min(...range), Math.max(...range)];

  function place(element, value) {
    element.hidden = value == null;
    element.style.setProperty("--at", `${(100 * Math.min(Math.max((value - low) / (high - low), 0), 1)).toFixed(1)}%`);
    return element;
  }

  const zones = Object.entries(levels).map(([name, level]) => place(h(`i.zone.${name}`), level));
  const [bar, pointer] = [h("i.bar", { hidden: true }), h("i.pointer", { hidden: true })];
  const ends = direction === "upright" && [h("span.top", {}, short(high, 6)), h("span.bottom", {}, short(low, 6))];
  return {
    element: h(`div.gauge.${direction}`, { "aria-hidden": true }, zones, bar, pointer, ends),
    show(value, setpoint) {
      place(bar, value);
      place(pointer, setpoint);
    },
  };
}
