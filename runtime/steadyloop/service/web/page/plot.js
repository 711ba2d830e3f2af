// plotly, loaded on first use, and the look that all plots share: the PV above and the output below.

import { h } from "./dom.js";

export const INK = {
  pv: "#1f3a56",
  setpoint: "#55606a",
  output: "#4d7079",
  high: "#7d6b8f",
  low: "#7f8a5c",
  other: "#8a929a",
  limit: "#8c6a2f",
};

const drawn = new Set();
let library;

const load = () =>
  (library ??= new Promise((onload, reject) => {
    const onerror = () => {
      library = null; // try again at the next draw
      reject(new Error("the plotting script could not be loaded"));
    };
    document.head.append(h("script", { src: "static/plotly.min.js", onload, onerror }));
  }));

/** plotly reads tags and `%{…}` in its texts. */
export const plain = (text) => text.replace(/[&<>%{]/g, (character) => `&#${character.charCodeAt(0)};`);

export const line = (name, x, y, color, { lower, quiet, ...style } = {}) => ({
  name,
  x,
  y,
  type: "scatter",
  mode: "lines",
  yaxis: lower ? "y2" : "y",
  line: { color, width: 1.6, ...style },
  ...(quiet ? { hoverinfo: "skip", showlegend: false } : { hovertemplate: "%{y:.6~g}" }),
});

/** A limit across the plot. Its label is on the side of the values, which it bounds from above or from `below`. */
export const level = (text, y, lower, below) => ({
  type: "line",
  xref: "paper",
  yref: lower ? "y2" : "y",
  x0: 0,
  x1: 1,
  y0: y,
  y1: y,
  line: { color: INK.limit, width: 1, dash: "dash" },
  label: {
    text,
    textposition: "end",
    yanchor: below ? "bottom" : "top",
    padding: 4,
    font: { size: 11, color: INK.limit },
  },
});

const resizing = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) if (contentRect.width) Plotly.Plots.resize(target).catch(() => {});
});

/** `upper` and `lower` are y axes, each with a `label` and a `unit`. Gives false if nothing could be drawn. */
export async function draw(element, traces, { x, upper, lower, shapes = [] }) {
  if (!(await load().catch(() => false)) || !element.offsetWidth) return false;
  const axis = {
    gridcolor: "#d9dcdf",
    linecolor: "#aab0b6",
    showline: true,
    mirror: "all",
    zeroline: false,
    automargin: true,
  };
  const y = ({ label, unit, ...rest }, domain) => ({
    ...axis,
    domain,
    fixedrange: true,
    mirror: true,
    ticklabelstandoff: 3,
    exponentformat: "none",
    title: { text: unit ? `${label} (${plain(unit)})` : label, standoff: 6, font: { size: 12 } },
    ...rest,
  });
  const layout = {
    margin: { l: 56, r: 4, t: 4, b: 4 },
    font: { family: getComputedStyle(element).fontFamily, size: 12, color: "#424a52" },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "#f4f5f6",
    hovermode: "x unified",
    hoversubplots: "axis",
    hoverlabel: { bgcolor: "#fff", bordercolor: "#aab0b6" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", tracegroupgap: 0 },
    uirevision: true,
    xaxis: { ...axis, anchor: "y2", spikethickness: 1, ...x },
    yaxis: y(upper, [0.37, 1]),
    yaxis2: { ...y(lower, [0, 0.33]), nticks: element.offsetHeight < 350 ? 3 : 5 },
    shapes,
  };
  await Plotly.react(element, traces, layout, {
    displayModeBar: false,
    showTips: false,
    doubleClick: x.type === "date" ? false : "autosize",
  });
  if (!drawn.has(element)) resizing.observe(element);
  drawn.add(element);
  return true;
}

/** Frees every plot, when the view that holds them closes. */
export function release() {
  resizing.disconnect();
  drawn.forEach((element) => Plotly.purge(element));
  drawn.clear();
}
