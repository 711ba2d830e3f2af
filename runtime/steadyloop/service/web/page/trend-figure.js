// What a trend draws: the values, their limits, and the marks of retunes and mode changes.

import { auxiliaryName, outputUnits, words } from "./format.js";
import { INK, level, line, plain } from "./plot.js";

const LEAST_SCALE = 0.02; // of the range, so that noise does not fill the plot and look like an upset
const LABEL_ROOM = 0.12; // of the time shown
export const date = (seconds) => new Date(seconds * 1000);

function fitted(columns, [low, high]) {
  const values = columns.flat().filter((value) => value != null);
  if (!values.length) return [low, high];
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const half = 0.6 * Math.max(most - least, LEAST_SCALE * Math.abs(high - low));
  return [(least + most) / 2 - half, (least + most) / 2 + half];
}

function markTrace(marks, y, [start, stop]) {
  // A label stands to the left of its mark, and gives way to a later one.
  const room = LABEL_ROOM * (stop - start);
  const fits = ({ time }) =>
    time - start > room && !marks.some((other) => time < other.time && other.time < time + room);
  const label = (mark) => words(mark.what === "mode" ? mark.new : mark.what);
  return {
    type: "scatter",
    mode: "markers+text",
    x: marks.map((mark) => date(mark.time)),
    y: marks.map(() => y),
    text: marks.map((mark) => (fits(mark) ? plain(label(mark)) : "")),
    hovertext: marks.map((mark) => plain(`${label(mark)} by ${mark.who}`)),
    hoverinfo: "text",
    textposition: "bottom left",
    marker: { symbol: "triangle-down", size: 10, color: INK.setpoint },
    cliponaxis: false,
    showlegend: false,
  };
}

/** `times` are the ends of the axis, `deviation` is the limit in force, and `full` asks for the whole ranges. */
export function figure(loop, series, marks, times, deviation, full) {
  const x = series.time.map(date);
  const band = deviation
    ? [1, -1].map((sign) => series.setpoint.map((at) => (at == null ? null : at + sign * deviation)))
    : [];
  const sides = Object.keys(loop.auxiliary);
  const upper = fitted(full ? [] : [series.pv, series.setpoint, ...band], loop.pv.range);
  const ends = [loop.output, ...Object.values(loop.auxiliary)].flatMap(({ range }) => range);
  const outputs = [series.output, ...sides.map((side) => series[side])];
  const lower = fitted(full ? [] : outputs, [Math.min(...ends), Math.max(...ends)]);
  const traces = [
    line("PV", x, [...series.pv], INK.pv, { width: 2 }),
    line("Setpoint", x, [...series.setpoint], INK.setpoint, { dash: "dash", shape: "hv", width: 1.3 }),
    ...band.map((y, index) => ({
      ...line("Deviation limit", x, y, INK.limit, { dash: "dot", shape: "hv", width: 1.2, quiet: true }),
      showlegend: !index,
      legendgroup: "band",
    })),
    line("Output", x, [...series.output], INK.output, { lower: true, shape: "hv" }),
    ...sides.map((side) =>
      line(plain(auxiliaryName(loop, side)), x, [...series[side]], INK[side], {
        lower: true,
        shape: "hv",
        dash: side === "low" ? "dot" : "dashdot",
      }),
    ),
    markTrace(marks, upper[1], times),
  ];
  const inside = ([low, high], y) => low <= y && y <= high;
  const shapes = [
    ...Object.entries(loop.levels)
      .filter(([, y]) => inside(upper, y))
      .map(([name, y]) => level(`${words(name)} alarm`, y, false, name.startsWith("low"))),
    ...loop.output.range
      .filter((y) => !full && inside(lower, y))
      .map((y) => level("End of range", y, true, y === loop.output.range[0])),
    ...marks.slice(-50).map(({ time }) => ({
      type: "line",
      yref: "paper",
      x0: date(time),
      x1: date(time),
      y0: 0,
      y1: 1,
      line: { color: INK.other, width: 1 },
    })),
  ];
  return {
    traces,
    shapes,
    upper: { label: "PV", unit: loop.pv.unit, range: upper },
    lower: { label: "Output", unit: outputUnits(loop), range: lower },
  };
}
