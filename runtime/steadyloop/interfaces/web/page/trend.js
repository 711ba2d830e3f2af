// The live trend: the history, fetched now and then, with each poll's sample added in between.

import { button, choice, h, notice } from "./dom.js";
import { clamp, stamp } from "./format.js";
import { createPlot } from "./plot.js";
import { get, refreshed } from "./server.js";
import { figure } from "./trend-figure.js";

const SPANS = [
  [60, "1 min"],
  [600, "10 min"],
  [3600, "1 h"],
  [28_800, "8 h"],
  [86_400, "1 d"],
  [604_800, "7 d"],
];

export function trend(loop, plant) {
  const plot = createPlot(`Trend of ${loop.name}`, (from, to) => look(clamp(to - from, [1, SPANS.at(-1)[0]]), to));
  plot.element.classList.add("live");
  const unrecorded = notice("caution", "History is turned off: only the last minute is kept.");
  const spans = choice("Time span", SPANS, (picked) => look((chosen = picked), end));
  const earlier = button("‹", () => look(span, (end ?? now) - span / 2), { "aria-label": "Earlier" });
  const later = button("›", () => look(span, end + span / 2), { "aria-label": "Later" });
  const follow = button("Live", () => look(span, null));
  const fullScale = button("Full scale", () => {
    fullScale.ariaPressed = full = !full;
    redraw();
  });
  const download = h("a.button", { download: "", title: "Export the time shown" }, "CSV");
  let [span, end, full] = [loop.period > 2 ? 3600 : loop.period > 0.5 ? 600 : 60, null, false]; // `end` is null while live
  let chosen = span; // the span to come back to after a zoom
  let [series, marks, values, now, settings] = [null, [], null, null, null];
  let drawDue = 0;

  function look(newSpan, newEnd) {
    end = newEnd !== null && newEnd < now ? newEnd : null;
    span = end === null ? chosen : newSpan;
    spans.select(span);
    later.disabled = follow.ariaPressed = end === null;
    unrecorded.hidden = plant.history || span <= 60;
    load(true);
  }

  const load = refreshed(
    () => get("page/trend", { loop: loop.name, span, ...(end && { end }) }),
    (answer) => {
      ({ series, marks } = answer);
      redraw();
    },
    () => (end ? Infinity : clamp(span / 30, [5, 300])),
  );

  function redraw() {
    if (!series || !values || plot.dragging()) return;
    const stop = end ?? now;
    download.href = `api/history.csv?${new URLSearchParams({ loop: loop.name, start: stop - span, end: stop })}`;
    const caption = end && `${stamp(stop - span)} to ${stamp(stop)}`;
    plot.draw({
      caption,
      ...figure(loop, series, values, { marks, range: [stop - span, stop], full, states: plant.states }),
    });
    drawDue = now + clamp(span / 1000, [0.3, 5]);
  }

  function append({ time, pv, working_setpoint, output, auxiliary, state }) {
    if (time == null || time <= series.time.at(-1)) return;
    const sample = { time, pv, setpoint: working_setpoint, output, state: plant.states.indexOf(state), ...auxiliary };
    for (const [name, column] of Object.entries(series)) column.push(sample[name] ?? null);
  }

  look(span, end);
  const tools = [spans.element, h("div.choice", earlier, follow, later), h("span.gap"), fullScale, download];
  return {
    element: h("section.panel.trend", h("div.toolbar", tools), load.failure, unrecorded, plot.element),
    update(latestValues, time) {
      // The tab, the server or the scan was away, so the history must fill in, or show the gap.
      const missed =
        values && (Math.abs(time - now) > 3 || latestValues.time - values.time > Math.max(2, 3 * loop.period));
      const before = settings;
      [values, now, settings] = [latestValues, time, JSON.stringify([latestValues.mode, latestValues.gains])];
      load(missed || (!end && before && settings !== before));
      if (series && !end && !load.waiting) {
        append(values);
        if (now > drawDue) redraw();
      }
    },
  };
}
