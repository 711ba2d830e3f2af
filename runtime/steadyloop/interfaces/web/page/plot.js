// A plot: a canvas with a legend that hides lines, the values under the pointer, and a drag that zooms in on a time.
//
// A figure holds:
//   upper, lower  the panes: `{label, unit, range}`. Without `range`, a pane fits what it shows
//   lines         `{name, x, y, ink, width, dash, steps, lower}`, the first on top. With `edges` for `y`, a band.
//                 Lines of one name share an entry of the legend, and a `quiet` one has no value under the pointer
//   levels        `{text, y, ink, dash, width, lower, below}`, across a pane. `below` says that it is a lower bound
//   marks         `{time, label, text}`, down both panes
//   periods       `{from, to, label, ink, textInk}`, in a strip between the panes
//   caption       a text beside the legend
//   range, clock  the times to show, by default all; and whether they are seconds since 1970

import { build, button, h, render } from "./dom.js";
import { clamp, short, stamp } from "./format.js";
import { paint } from "./paint.js";

const LEAST_DRAG = 12; // px
const NEAR_MARK = 6; // px

/** The index of the last of the rising `times` that is not after `time`, or -1. */
function indexAt(times, time) {
  let [low, high] = [0, times.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] <= time) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

function swatch({ ink, dash, edges }) {
  const style = { "border-top": `2px ${dash ? (dash[0] > 2 ? "dashed" : "dotted") : "solid"} ${ink}` };
  return edges ? h("i.swatch.band") : h("i.swatch", { style });
}

/** The values of a figure at `time`, with the marks that are `near` it. */
function valuesAt({ lines, clock, marks = [], periods = [] }, time, near) {
  function valueOf({ x, y, name, lower, ...look }) {
    const value = y[indexAt(x, time)];
    const shared = lower && lines.some((other) => other.name === name && !other.lower);
    return value != null && h("div", swatch(look), shared ? `${name}, output` : name, h("b", short(value, 6)));
  }
  const nearest = marks.filter((mark) => Math.abs(mark.time - time) < near).slice(-3);
  return [
    h("b", clock ? stamp(time) : `${short(time)} s`),
    lines.map((line) => line.y && !line.quiet && valueOf(line)),
    periods.map(({ from, to, label }) => from <= time && time < to && h("div", "State", h("b", label))),
    nearest.map(({ text }) => h("div", text)),
  ];
}

/** With `onzoom(from, to)` the caller shows the dragged times. Without, the plot does, until a double click. */
export function createPlot(description, onzoom) {
  const canvas = build(h("canvas", { role: "img", "aria-label": description }));
  const [legend, paper] = [build(h("div.legend")), build(h("div.paper", canvas))];
  const element = build(h("div.plot", legend, paper));
  const hidden = new Set(); // the names of lines
  let [zoomed, shown, pointer, grip] = [null, null, null, null]; // the last two are places across the canvas
  let frame;

  const visible = () => ({ ...element.figure, lines: element.figure.lines.filter(({ name }) => !hidden.has(name)) });
  const timeAt = (place) =>
    shown.start + ((place - shown.left) / (shown.right - shown.left)) * (shown.end - shown.start);
  const placeOf = (event) => clamp(event.offsetX, [shown.left, shown.right]);

  function zoom(range) {
    zoomed = range;
    repaint();
  }

  function legendEntry(line, at, lines) {
    const { name } = line;
    function toggle() {
      if (!hidden.delete(name)) hidden.add(name);
      repaint();
    }
    const first = lines.findIndex((other) => other.name === name) === at;
    return first && button([swatch(line), name], toggle, { ariaChecked: !hidden.has(name), role: "switch" });
  }

  function repaint() {
    const { figure } = element;
    if (!figure) return;
    render(legend, [figure.lines.map(legendEntry), figure.caption && h("b.caption", figure.caption)]);
    const { clientWidth: width, clientHeight: height } = paper;
    if (width < 100 || height < 60) return; // hidden: it is painted when it gets a size
    [canvas.width, canvas.height] = [Math.round(width * devicePixelRatio), Math.round(height * devicePixelRatio)];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `12px ${getComputedStyle(element).fontFamily}`;
    const { x } = figure.lines[0];
    const [start, end] = zoomed ?? figure.range ?? [x[0], x.at(-1)];
    shown = { start, end, ...paint(pen, width, height, visible(), [start, end]) };
    showPointer();
  }

  function showPointer() {
    const [from, pointing] = [grip ?? pointer, pointer !== null];
    const width = Math.abs(pointer - from);
    const cursor = pointing && h("i.cursor", { style: { left: `${Math.min(from, pointer)}px`, width: `${width}px` } });
    const [time, near] = [timeAt(pointer), timeAt(pointer + NEAR_MARK) - timeAt(pointer)];
    const under = pointing && width < LEAST_DRAG && h("div.under", valuesAt(visible(), time, near));
    render(paper, [canvas, cursor, under, zoomed && button("Show all", () => zoom(null), { className: "whole" })]);
    const values = paper.querySelector(".under");
    if (!values) return;
    const room = paper.clientWidth - values.offsetWidth;
    values.style.left = `${Math.max(pointer + 14 < room ? pointer + 14 : pointer - 14 - values.offsetWidth, 0)}px`;
  }

  const track = (handle) => (event) => {
    if (!shown) return;
    handle(event);
    showPointer();
  };
  canvas.onpointermove = track((event) => (pointer = placeOf(event)));
  canvas.onpointerdown = track((event) => {
    if (event.button) return;
    grip = pointer = placeOf(event);
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.onpointerup = track((event) => {
    const ends = [grip ?? placeOf(event), placeOf(event)].sort((a, b) => a - b);
    grip = null;
    if (ends[1] - ends[0] < LEAST_DRAG) return;
    pointer = null;
    const [from, to] = ends.map(timeAt);
    if (onzoom) onzoom(from, to);
    else if (to - from > 1e-6 * Math.abs(to)) zoom([from, to]);
  });
  canvas.onpointercancel = track(() => (grip = pointer = null));
  // A finger leaves when it lifts, so its values stay for a while.
  let lingering;
  canvas.onpointerleave = ({ pointerType }) => {
    clearTimeout(lingering);
    lingering = setTimeout(
      track(() => (pointer = grip)),
      pointerType === "mouse" ? 0 : 4000,
    );
  };
  canvas.ondblclick = () => zoom(null);
  new ResizeObserver(repaint).observe(paper);

  return {
    element,
    /** A new figure would move the times under a drag. */
    dragging: () => grip !== null,
    /** It is painted with the next frame, when the page is laid out anyway. */
    draw(figure) {
      [element.figure, zoomed] = [figure, null];
      cancelAnimationFrame(frame);
      frame = requestAnimationFrame(repaint);
    },
  };
}
