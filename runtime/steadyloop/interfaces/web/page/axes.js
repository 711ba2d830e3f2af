// An axis's range and its ticks, for numbers and for times of day. A tick is `[value, label]`.

import { clock, stamp } from "./format.js";

const DAY = 86_400; // s
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, DAY];

/** The first of 1, 2, 5, 10, 20… at any scale that is at least `least`. */
export function roundStep(least) {
  const decade = 10 ** Math.floor(Math.log10(least));
  return decade * [1, 2, 5, 10].find((factor) => factor * decade >= least * (1 - 1e-9));
}

/** A range with room around the values of `columns`, and no narrower than `least`. Null if there are no values. */
export function fitted(columns, least = 0) {
  let [low, high] = [Infinity, -Infinity];
  for (const column of columns) {
    for (const value of column) {
      if (value == null) continue;
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  if (low > high) return null;
  const half = 0.58 * Math.max(high - low, least) || 1;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

export function numberTicks([low, high], most, suffix = "") {
  const step = roundStep((high - low) / most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => {
    const value = Number(((first + index) * step).toPrecision(12));
    return [value, `${value}${suffix}`];
  });
}

/** Round times in the browser's zone, with the date at each midnight. */
export function clockTicks([start, end], most) {
  const least = (end - start) / most;
  const step = CLOCK_STEPS.find((each) => each >= least) ?? Math.ceil(least / DAY) * DAY;
  const zone = (time) => -60 * new Date(time * 1000).getTimezoneOffset();
  const ticks = [];
  for (let local = Math.ceil((start + zone(start)) / step) * step; ; local += step) {
    const time = local - zone(local - zone(start));
    if (!(time <= end)) return ticks;
    const label = local % DAY ? clock(time).slice(0, step < 60 ? 8 : 5) : stamp(time).slice(0, 10);
    if (time >= start) ticks.push([time, label]);
  }
}
