// A moving analog indicator: a value on its scale, between its alarm levels and bounds, with the setpoint's pointer.

import { h, refill } from "./dom.js";
import { clamp, short } from "./format.js";

const NUMBER_ROOM = 0.085; // of the scale

/** Places for the rising `values`, as near to them as they can be with `room` between each two. */
function spread(values, room) {
  const places = [...values];
  for (let round = 0; round < 20; round++) {
    for (let index = 1; index < places.length; index++) {
      const lack = Math.max(room - (places[index] - places[index - 1]), 0);
      places[index - 1] -= lack / 2;
      places[index] += lack / 2;
    }
  }
  return places;
}

/** `direction` is `across` or `upright`. */
export function gauge(direction, { range }) {
  const [low, high] = [Math.min(...range), Math.max(...range)];

  function place(element, value) {
    element.hidden = value == null;
    element.style.setProperty("--at", `${(100 * clamp((value - low) / (high - low), [0, 1])).toFixed(1)}%`);
    return element;
  }

  function numbers(bounds, levels) {
    const values = [...new Set([...bounds, ...Object.values(levels)])].sort((a, b) => a - b);
    const places = spread(values, NUMBER_ROOM * (high - low));
    return values.map((value, index) => {
      const number = h(`span.number${bounds.includes(value) ? ".bounding" : ""}`, short(value, 5));
      number.style.bottom = `${(100 * (places[index] - low)) / (high - low)}%`;
      return number;
    });
  }

  const [bar, pointer, scale] = [h("i.bar", { hidden: true }), h("i.pointer", { hidden: true }), h("div.marks")];
  const ends = direction === "upright" && [h("span.top", short(high, 6)), h("span.bottom", short(low, 6))];
  return {
    element: h(`div.gauge.${direction}`, { "aria-hidden": true }, scale, bar, pointer, ends),
    /** `levels` holds any of low_low, low, high and high_high. */
    show(value, setpoint, bounds = [], levels = {}) {
      place(bar, value);
      place(pointer, setpoint);
      refill(scale, [bounds, levels], () => [
        Object.entries(levels).map(([name, level]) => place(h(`i.zone.${name}`), level)),
        bounds.map((bound) => place(h("i.bound"), bound)),
        ends && numbers(bounds, levels),
      ]);
    },
  };
}
