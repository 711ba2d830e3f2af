// Paints a figure on a canvas: two panes over one time axis. plot.js says what a figure holds.

import { clockTicks, fitted, numberTicks } from "./axes.js";

export const INK = {
  pv: "#1f3a56",
  setpoint: "#55606a",
  output: "#4d7079",
  high: "#7d6b8f",
  low: "#7f8a5c",
  other: "#8a929a",
  limit: "#8c6a2f",
  guard: "#a3541b",
  band: "#1f3a561f",
};
const [PAPER, GRID, FRAME, TEXT] = ["#f4f5f6", "#d9dcdf", "#aab0b6", "#424a52"];
const [LINE_HEIGHT, STRIP, FOOT] = [14, 18, 20]; // px: a label, the strip of periods, and the time axis
const LOWER_SHARE = 0.34; // of the height

const scale =
  ([low, high], from, to) =>
  (value) =>
    from + ((value - low) / (high - low)) * (to - from);
const crisp = (place) => Math.round(place) + 0.5;

function rule(pen, x0, y0, x1, y1, ink, { dash = [], width = 1 } = {}) {
  Object.assign(pen, { strokeStyle: ink, lineWidth: width });
  pen.setLineDash(dash);
  pen.beginPath();
  pen.moveTo(crisp(x0), crisp(y0));
  pen.lineTo(crisp(x1), crisp(y1));
  pen.stroke();
}

function write(pen, text, x, y, textAlign, fillStyle = TEXT) {
  Object.assign(pen, { textAlign, fillStyle });
  pen.fillText(text, x, y);
}

/** Gives `label(text, right, y, ink)`, which writes nothing on top of an earlier label, or left of `left`. */
function labeller(pen, left) {
  const taken = [];
  return (text, right, y, ink) => {
    const from = right - pen.measureText(text).width;
    const covers = (other) =>
      Math.abs(other.y - y) < LINE_HEIGHT - 1 && from < other.right + 6 && other.from < right + 6;
    if (from < left || taken.some(covers)) return false;
    taken.push({ from, right, y });
    pen.fillStyle = `${PAPER}cc`;
    pen.fillRect(from - 2, y - LINE_HEIGHT / 2, right - from + 4, LINE_HEIGHT - 1);
    write(pen, text, right, y, "right", ink);
    return true;
  };
}

/** A value that is null breaks the line. */
function stroke(pen, { x, y, ink, width = 1.6, dash = [], steps }, across, up) {
  Object.assign(pen, { strokeStyle: ink, lineWidth: width, lineJoin: "bevel" });
  pen.setLineDash(dash);
  pen.beginPath();
  for (let index = 0; index < y.length; index++) {
    const [before, value, after] = [y[index - 1], y[index], y[index + 1]];
    if (value == null || (before === value && value === after)) continue;
    const place = across(x[index]);
    if (before == null)
      pen.moveTo(after == null ? place - width : place, up(value)); // a lone value is a dot
    else if (steps) pen.lineTo(place, up(before));
    pen.lineTo(place, up(value));
  }
  pen.stroke();
}

function shade(pen, { x, edges: [low, high] }, across, up) {
  pen.fillStyle = INK.band;
  pen.beginPath();
  x.forEach((time, index) => pen.lineTo(across(time), up(low[index])));
  for (let index = x.length - 1; index >= 0; index--) pen.lineTo(across(x[index]), up(high[index]));
  pen.fill();
}

/** One pane's share of the figure, with its range and ticks. */
function arrange(figure, name, top, bottom) {
  const own = (items = []) => items.filter((item) => (item.lower ? "lower" : "upper") === name);
  const [lines, levels] = [own(figure.lines), own(figure.levels)];
  const columns = [...lines.flatMap((line) => line.edges ?? [line.y]), levels.map((level) => level.y)];
  const range = figure[name].range ?? fitted(columns) ?? [0, 1];
  const ticks = numberTicks(range, Math.max((bottom - top) / 24, 2.5));
  const inView = levels.filter(({ y }) => range[0] <= y && y <= range[1]);
  return { ...figure[name], top, bottom, lines, levels: inView, ticks, up: scale(range, bottom, top) };
}

function paintPane(pen, pane, { left, right, across, times, marks }) {
  const { top, bottom, up } = pane;
  pen.fillStyle = PAPER;
  pen.fillRect(left, top, right - left, bottom - top);
  for (const [time] of times) rule(pen, across(time), top, across(time), bottom, GRID);
  for (const [value, label] of pane.ticks) {
    rule(pen, left, up(value), right, up(value), GRID);
    write(pen, label, left - 5, up(value), "right");
  }
  pen.save();
  pen.rotate(-Math.PI / 2);
  const title = pane.unit ? `${pane.label} (${pane.unit})` : pane.label;
  write(pen, pen.measureText(title).width < bottom - top + FOOT ? title : pane.label, -(top + bottom) / 2, 8, "center");
  pen.restore();

  pen.save();
  pen.beginPath();
  pen.rect(left, top - 1, right - left, bottom - top + 2);
  pen.clip();
  for (const { time } of marks) rule(pen, across(time), top, across(time), bottom, INK.other);
  for (const { y, ink = INK.limit, dash = [6, 4], width } of pane.levels)
    rule(pen, left, up(y), right, up(y), ink, { dash, width });
  for (const line of [...pane.lines].reverse()) (line.edges ? shade : stroke)(pen, line, across, up);
  pen.restore();

  pen.setLineDash([]);
  Object.assign(pen, { strokeStyle: FRAME, lineWidth: 1 });
  pen.strokeRect(crisp(left), crisp(top), Math.round(right - left), Math.round(bottom - top));
  const label = labeller(pen, left);
  for (const { y, text, below, ink = INK.limit } of pane.levels) {
    const sides = (below ? [-9, 10] : [10, -9]).map((shift) => up(y) + shift); // first the side of the values
    sides.some((place) => top + 6 < place && place < bottom - 6 && label(text, right - 5, place, ink));
  }
  return label;
}

function paintPeriods(pen, periods, top, { left, right, across }) {
  for (const { from, to, label, ink, textInk } of periods) {
    const [start, end] = [Math.max(across(from), left), Math.min(across(to), right)];
    if (end < start) continue;
    pen.fillStyle = ink;
    pen.fillRect(start, top + 2, Math.max(end - start, 2), STRIP - 3);
    if (pen.measureText(label).width + 6 < end - start)
      write(pen, label, (start + end) / 2, top + STRIP / 2 + 1, "center", textInk);
  }
}

/** Paints the times `range`, and gives the places of its two ends, in pixels. */
export function paint(pen, width, height, figure, range) {
  pen.textBaseline = "middle";
  const [gap, bottom] = [figure.periods ? STRIP : 10, height - FOOT];
  const middle = figure.lower ? Math.round(bottom * (1 - LOWER_SHARE) - gap / 2) : bottom - gap;
  const panes = [arrange(figure, "upper", 6, middle)];
  if (figure.lower) panes.push(arrange(figure, "lower", middle + gap, bottom));
  const widest = Math.max(...panes.flatMap(({ ticks }) => ticks.map(([, label]) => pen.measureText(label).width)), 24);
  const [left, right] = [Math.ceil(widest) + 24, width - 2];
  const most = Math.max((right - left) / 68, 2);
  const times = figure.clock ? clockTicks(range, most) : numberTicks(range, most, " s");
  const marks = (figure.marks ?? []).filter(({ time }) => range[0] <= time && time <= range[1]);
  const frame = { left, right, across: scale(range, left, right), times, marks };

  const [label] = panes.map((pane) => paintPane(pen, pane, frame));
  for (const mark of [...marks].reverse()) label(mark.label, frame.across(mark.time) - 4, 16, TEXT);
  paintPeriods(pen, figure.periods ?? [], middle, frame);
  for (const [time, text] of times) {
    const half = pen.measureText(text).width / 2;
    if (frame.across(time) + half < width) write(pen, text, frame.across(time), bottom + 12, "center");
  }
  return { left, right };
}
