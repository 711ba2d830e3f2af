// The live trend: the history, fetched now and then, with each poll's sample added in between.

import { button, choice, fill, h, notice } from "./dom.js";
import { sentence, words } from "./format.js";
import { INK, draw, level, line, plain } from "./plot.js";
import { get } from "./server.js";

const SPANS = [[60, "1 min"], [600, "10 min"], [3600, "1 h"], [28_800, "8 h"], [86_400, "1 d"], [604_800, "7 d"]];
const LEAST_SCALE = 0.02; // of the range, so that noise does not fill the plot and look like an upset
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const date = (seconds) => new Date(seconds * 1000);

function fitted(columns, [low, high]) {
  const values = columns.flat().filter((value) => value != null);
  if (!values.length) return [low, high];
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const half = 0.6 * Math.max(most - least, LEAST_SCALE * Math.abs(high - low));
  return [(least + most) / 2 - half, (least + most) / 2 + half];
}

function markTrace(marks, y) {
  const label = (mark) => words(mark.what === "mode" ? mark.new : mark.what);
  return {
    type: "scatter",
    mode: marks.length > 12 ? "markers" : "markers+text",
    x: marks.map((mark) => date(mark.time)),
    y: marks.map(() => y),
    text: marks.map((mark) => plain(label(mark))),
    hovertext: marks.map((mark) => plain(`${label(mark)} by ${mark.who}`)),
    hoverinfo: "text",
    textposition: "bottom left",
    marker: { symbol: "triangle-down", size: 10, color: INK.setpoint },
    cliponaxis: false,
    showlegend: false,
  };
}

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
    const unrecorded = !plant.history && span > 60 && notice("caution", "History is turned off: only the last minute is kept.");
    fill(failure, failed ? notice("refused", sentence(answer.message)) : unrecorded);
    if (failed) return;
    ({ series, marks } = answer);
    redraw();
  }

  async function redraw() {
    if (!series || held) return;
    const stop = end ?? now;
    drawDue = now + clamp(span / 600, 0.7, 10);
    download.href = `api/history.csv?${new URLSearchParams({ loop: loop.name, start: stop - span, end: stop })}`;

    const x = series.time.map(date);
    const deviation = values.applied["limits.deviation"];
    const band = deviation ? [1, -1].map((sign) => series.setpoint.map((at) => (at == null ? null : at + sign * deviation))) : [];
    const sides = Object.keys(loop.auxiliary);
    const upper = fitted(full ? [] : [series.pv, series.setpoint, ...band], loop.pv.range);
    const lower = fitted(full ? [] : [series.output, ...sides.map((side) => series[side])], loop.output.range);
    const traces = [
      line("PV", x, [...series.pv], INK.pv, { width: 2 }),
      line("Setpoint", x, [...series.setpoint], INK.setpoint, { dash: "dash", shape: "hv", width: 1.3 }),
      ...band.map((y, index) => ({ ...line("Deviation limit", x, y, INK.limit, { dash: "dot", shape: "hv", width: 1.2, quiet: true }), showlegend: !index, legendgroup: "band" })),
      line("Output", x, [...series.output], INK.output, { lower: true, shape: "hv" }),
      ...sides.map((side) => line(`${words(side)} auxiliary`, x, [...series[side]], INK.other, { lower: true, shape: "hv", dash: side === "low" ? "dash" : "solid" })),
      markTrace(marks, upper[1]),
    ];
    const inside = ([low, high], y) => low <= y && y <= high;
    const shapes = [
      ...Object.entries(loop.levels).filter(([, y]) => inside(upper, y)).map(([name, y]) => level(`${words(name)} alarm`, y)),
      ...loop.output.range.filter((y) => !full && inside(lower, y)).map((y) => level("End of range", y, true)),
      ...marks.slice(-50).map(({ time }) => ({ type: "line", yref: "paper", x0: date(time), x1: date(time), y0: 0, y1: 1, line: { color: INK.other, width: 1 } })),
    ];
    const axes = {
      x: { type: "date", range: [date(stop - span), date(stop)], uirevision: `${span} ${stop}`, hoverformat: "%Y-%m-%d %H:%M:%S" },
      upper: { label: "PV", unit: loop.pv.unit, range: upper },
      lower: { label: "Output", unit: loop.output.unit, range: lower },
    };
    if ((await draw(plot, traces, { ...axes, shapes })) && !listening) {
      listening = true;
      plot.on("plotly_relayout", (change) => {
        const [from, to] = [0, 1].map((side) => new Date(change[`xaxis.range[${side}]`]?.replace(" ", "T")) / 1000);
        if (from < to) look(clamp(to - from, 1, SPANS.at(-1)[0]), to);
      });
    }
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
