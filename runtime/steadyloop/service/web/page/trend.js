// The live trend: the history, fetched now and then, with each poll's sample added in between.

import { button, choice, fill, h, notice } from "./dom.js";
import { sentence } from "./format.js";
import { draw } from "./plot.js";
import { get } from "./server.js";
import { date, figure } from "./trend-figure.js";

const SPANS = [
  [60, "1 min"],
  [600, "10 min"],
  [3600, "1 h"],
  [28_800, "8 h"],
  [86_400, "1 d"],
  [604_800, "7 d"],
];
const DRAWING_SHARE = 0.15; // of the browser's time
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export function trend(loop, plant) {
  const [plot, failure] = [h("div.plot.live"), h("div")];
  const spans = choice("Time span", SPANS, (picked) => look(picked, end));
  const earlier = button("‹", () => look(span, (end ?? now) - span / 2), { "aria-label": "Earlier" });
  const later = button("›", () => look(span, end + span / 2), { "aria-label": "Later" });
  const follow = button("Live", () => look(span, null));
  const fullScale = button("Full scale", () => {
    fullScale.ariaPressed = full = !full;
    redraw();
  });
  const download = h("a.button", { download: "", title: "Export the time shown" }, "CSV");
  let [span, end, full] = [loop.period > 2 ? 3600 : loop.period > 0.5 ? 600 : 60, null, false]; // `end` is null while live
  let [series, marks, values, now, settings] = [null, [], null, null, null];
  let [latest, fetchDue, drawDue, held, listening] = [0, 0, 0, false, false];

  // A redraw would cancel a drag that is choosing a time to zoom in on.
  plot.onpointerdown = () => {
    held = true;
    for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (held = false), { once: true });
  };

  function look(newSpan, newEnd) {
    [span, end] = [newSpan, newEnd !== null && newEnd < now ? newEnd : null];
    spans.select(span);
    later.disabled = follow.ariaPressed = end === null;
    if (values) load();
  }

  async function load() {
    const turn = ++latest;
    fetchDue = Infinity;
    const answer = await get("page/trend", { loop: loop.name, span, ...(end && { end }) }).catch((error) => error);
    if (turn !== latest) return;
    const failed = answer instanceof Error;
    if (failed || !end) fetchDue = now + (failed ? 3 : clamp(span / 30, 5, 300));
    const unrecorded =
      !plant.history && span > 60 && notice("caution", "History is turned off: only the last minute is kept.");
    fill(failure, failed ? notice("refused", sentence(answer.message)) : unrecorded);
    if (failed) return;
    ({ series, marks } = answer);
    redraw();
  }

  async function redraw() {
    if (!series || held) return;
    const stop = end ?? now;
    download.href = `api/history.csv?${new URLSearchParams({ loop: loop.name, start: stop - span, end: stop })}`;

    const began = performance.now();
    const x = {
      type: "date",
      range: [date(stop - span), date(stop)],
      uirevision: `${span} ${stop}`,
      hoverformat: "%Y-%m-%d %H:%M:%S",
    };
    if (!end && span <= 3600) x.tickformat = span > 600 ? "%H:%M" : "%H:%M:%S"; // no row for today's date
    const deviation = values.applied["limits.deviation"];
    const { traces, ...layout } = figure(loop, series, marks, [stop - span, stop], deviation, full);
    if (!(await draw(plot, traces, { x, ...layout }))) return;
    // A slow panel draws less often, and so keeps its time for the operator.
    drawDue =
      now + clamp(Math.max(span / 600, listening ? (performance.now() - began) / 1000 / DRAWING_SHARE : 0), 0.7, 5);
    if (!listening) plot.on("plotly_relayout", zoom);
    listening = true;
  }

  function zoom(change) {
    const [from, to] = [0, 1].map((side) => new Date(change[`xaxis.range[${side}]`]?.replace(" ", "T")) / 1000);
    if (from < to) look(clamp(to - from, 1, SPANS.at(-1)[0]), to);
  }

  function append({ time, pv, working_setpoint, output, auxiliary }) {
    if (time == null || time <= series.time.at(-1)) return;
    const sample = { time, pv, setpoint: working_setpoint, output, ...auxiliary };
    for (const [name, column] of Object.entries(series)) column.push(sample[name] ?? null);
  }

  look(span, end);
  const tools = [spans.element, h("div.choice", {}, earlier, follow, later), h("span.gap"), fullScale, download];
  return {
    element: h("section.panel.trend", {}, h("div.toolbar", {}, tools), failure, plot),
    update(latestValues, time) {
      const missed = Math.abs(time - now) > 3; // the tab or the server was away, so the history must fill in
      const before = settings;
      [values, now, settings] = [latestValues, time, JSON.stringify([latestValues.mode, latestValues.gains])];
      if (missed || now > fetchDue || (!end && settings !== before)) load();
      else if (series && !end && fetchDue < Infinity) {
        append(values);
        if (now > drawDue) redraw();
      }
    },
  };
}
