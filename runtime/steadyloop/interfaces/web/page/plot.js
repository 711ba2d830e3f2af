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

import { button, fill, h, refill } from "./dom.js";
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
  const element = h(edges ? "i.swatch.band" : "i.swatch");
  if (!edges) element.style.borderTop = `2px ${dash ? (dash[0] > 2 ? "dashed" : "dotted") : "solid"} ${ink}`;
  return element;
}

/** With `onzoom(from, to)` the caller shows the dragged times. Without, the plot does, until a double click. */
export function createPlot(description, onzoom) {
  const canvas = h("canvas", { role: "img", "aria-label": description });
  const [legend, cursor, values] = [h("div.legend"), h("i.cursor", { hidden: true }), h("div.under", { hidden: true })];
  const whole = button("Show all", () => zoom(null), { className: "whole", hidden: true });
  const paper = h("div.paper", canvas, cursor, values, whole);
  const element = h("div.plot", legend, paper);
  const hidden = new Set(); // the names of lines
  let [zoomed, shown, pointer, grip] = [null, null, null, null]; // the last two are places across the canvas

  const visible = () => element.figure.lines.filter((line) => !hidden.has(line.name));
  const timeAt = (place) =>
    shown.start + ((place - shown.left) / (shown.right - shown.left)) * (shown.end - shown.start);
  const placeOf = (event) => clamp(event.offsetX, [shown.left, shown.right]);

  function zoom(range) {
    whole.hidden = !(zoomed = range);
    repaint();
  }

  function showLegend() {
    const entries = element.figure.lines.filter(
      ({ name }, at, all) => all.findIndex((line) => line.name === name) === at,
    );
    const toggle = (name) => () => {
      if (!hidden.delete(name)) hidden.add(name);
      repaint();
    };
    const { caption } = element.figure;
    refill(legend, [entries.map(({ name }) => name), [...hidden], caption], () => [
      entries.map((line) =>
        button([swatch(line), line.name], toggle(line.name), { ariaChecked: !hidden.has(line.name), role: "switch" }),
      ),
      caption && h("b.caption", caption),
    ]);
  }

  function repaint() {
    const { figure } = element;
    if (!figure) return;
    showLegend();
    const { clientWidth: width, clientHeight: height } = paper;
    if (width < 100 || height < 60) return; // hidden: it is painted when it gets a size
    [canvas.width, canvas.height] = [Math.round(width * devicePixelRatio), Math.round(height * devicePixelRatio)];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `12px ${getComputedStyle(element).fontFamily}`;
    const { x } = figure.lines[0];
    const [start, end] = zoomed ?? figure.range ?? [x[0], x.at(-1)];
    shown = { start, end, ...paint(pen, width, height, { ...figure, lines: visible() }, [start, end]) };
    showPointer();
  }

  function showPointer() {
    cursor.hidden = pointer === null;
    values.hidden = pointer === null || (grip !== null && Math.abs(pointer - grip) >= LEAST_DRAG);
    if (pointer === null) return;
    const from = grip ?? pointer;
    Object.assign(cursor.style, { left: `${Math.min(from, pointer)}px`, width: `${Math.abs(pointer - from)}px` });
    if (values.hidden) return;
    const { clock, marks = [], periods = [] } = element.figure;
    const [time, near] = [timeAt(pointer), timeAt(pointer + NEAR_MARK) - timeAt(pointer)];
    const valueOf = ({ x, y, name, lower, ...look }) => {
      const value = y[indexAt(x, time)];
      const shared = visible().some((other) => other.name === name && !other.lower);
      return (
        value != null && h("div", swatch(look), lower && shared ? `${name}, output` : name, h("b", short(value, 6)))
      );
    };
    fill(
      values,
      h("b", clock ? stamp(time) : `${short(time)} s`),
      visible().map((line) => line.y && !line.quiet && valueOf(line)),
      periods.map(({ from, to, label }) => from <= time && time < to && h("div", "State", h("b", label))),
      marks
        .filter((mark) => Math.abs(mark.time - time) < near)
        .slice(-3)
        .map(({ text }) => h("div", text)),
    );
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
    draw(figure) {
      element.figure = figure;
      zoom(null);
    },
  };
}
