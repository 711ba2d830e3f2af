// A preview: the response under the new gains drawn over that under the present ones, and their figures.

import { fieldsOf } from "./design.js";
import { choice, fill, h, notice, row, table } from "./dom.js";
import { auxiliaryName, outputUnits, short, withUnit, words } from "./format.js";
import { INK, draw, level, line, plain } from "./plot.js";

const LIMITS = ["deviation", "overshoot", "output", "output_rate", "sensitivity"];
const signature = (design) => JSON.stringify(design);
const farthest = (values) => values.reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0);

function figures(loop, { design, present, proposed }) {
  const fields = fieldsOf(loop);
  const compare = (label, unit, pick, limit, name) => {
    const cell = (side) => {
      const value = side && pick(side);
      const remark = side?.broken.includes(name) ? "broken" : side?.binding.includes(name) && "binding";
      return value == null ? "–" : [withUnit(short(value), unit), remark && h(`span.tag.${remark}`, {}, remark)];
    };
    return (
      pick(proposed) != null &&
      row(label, cell(present), h("b", {}, cell(proposed)), limit == null ? "" : withUnit(short(limit), unit))
    );
  };
  const limits = LIMITS.map((name) => {
    const [label, unit] = fields[`limits.${name}`];
    return compare(
      label,
      name === "sensitivity" ? "" : unit,
      (side) => side.peaks[name] ?? side.margins[name],
      design[`limits.${name}`],
      name,
    );
  });
  return table(
    ["", "Present gains", "New gains", "Limit"],
    [
      compare("Kp", "", (side) => side.gains.kp),
      compare("Ki", "1/s", (side) => side.gains.ki),
      compare("Kd", "s", (side) => side.gains.kd || null),
      ...limits,
      compare("Phase margin", "deg", (side) => side.margins.phase),
    ],
  );
}

function curves(loop, name, response, style, inks) {
  const curve = (column, ink) => ({
    ...line(name, response.time, response[column], ink, { ...style, lower: column === "output" }),
    legendgroup: name,
    showlegend: column === "pv",
  });
  if (!response) return [];
  const auxiliaries = Object.entries(response.auxiliaries).map(([side, y]) => ({
    ...line(plain(auxiliaryName(loop, side)), response.time, y, INK[side], { ...style, width: 1.4, lower: true }),
    showlegend: !style.dash,
  }));
  return [curve("pv", inks[0]), curve("output", inks[1]), ...auxiliaries];
}

const bands = ({ time, bands }) =>
  Object.entries(bands).flatMap(([column, edges]) =>
    edges.map((edge, upper) => ({
      ...line("Within the uncertainty", time, edge, INK.other, { width: 0, quiet: true, lower: column === "output" }),
      ...(upper && { fill: "tonexty", fillcolor: "rgba(31,58,86,0.12)", showlegend: column === "pv" }),
      legendgroup: "bands",
    })),
  );

function drawStep(plot, loop, { design, present, proposed }, kind) {
  const response = proposed.responses[kind];
  function limit(name, column, from = 0) {
    const size = design[`limits.${name}`];
    const side = Math.sign(farthest(response[column]));
    return size == null ? [] : [level(`${words(name)} limit`, from + side * size, column === "output", side < 0)];
  }
  const traces = [
    ...bands(response),
    ...curves(loop, "New gains", response, { width: 2.2 }, [INK.pv, INK.output]),
    ...curves(loop, "Present gains", present?.responses[kind], { dash: "dash" }, [INK.other, INK.other]),
  ];
  return draw(plot, traces, {
    x: { ticksuffix: " s", uirevision: performance.now() },
    upper: { label: "ΔPV", unit: loop.pv.unit },
    lower: { label: "ΔOutput", unit: outputUnits(loop) },
    shapes: [
      ...(kind === "load" ? limit("deviation", "pv") : limit("overshoot", "pv", design.setpoint_step)),
      ...limit("output", "output"),
    ],
  });
}

export function preview(loop) {
  const [plot, top, bottom] = [h("div.plot"), h("div"), h("div")];
  const shown = h("div.comparison", { hidden: true }, top, plot, bottom);
  const invitation = h(
    "div.empty",
    {},
    "Preview draws the response under the new gains over the present one. It changes nothing.",
  );
  let result = null;

  function clear() {
    result = null;
    [shown.hidden, invitation.hidden] = [true, false];
  }

  let [edited, drafts] = [false, null];
  const mark = () =>
    shown.classList.toggle("outdated", edited || (result !== null && drafts !== signature(result.design)));

  return {
    element: h("div.preview", {}, invitation, shown),
    clear,
    outdate() {
      edited = true;
      mark();
    },
    follow({ draft }) {
      drafts = signature(draft);
      mark();
    },
    async show(answer) {
      [result, edited, drafts] = [answer, false, signature(answer.design)];
      [shown.hidden, invitation.hidden] = [false, true];
      mark();
      const kinds = Object.keys(answer.proposed.responses);
      const label = (kind) =>
        withUnit(`${words(kind)} step of ${short(answer.steps[kind])}`, loop[kind === "load" ? "output" : "pv"].unit);
      const pick = (kind) => {
        steps.select(kind);
        return drawStep(plot, loop, answer, kind);
      };
      const steps = choice(
        "Step",
        kinds.map((kind) => [kind, label(kind)]),
        pick,
      );
      const unstable = answer.present?.stable === false && "On this model, the present gains are unstable.";
      fill(
        top,
        [unstable, ...answer.warnings].filter(Boolean).map((text) => notice("caution", text)),
        kinds.length > 1 ? steps.element : kinds.map(label),
      );
      fill(bottom, figures(loop, answer));
      plot.hidden = !kinds.length;
      if (kinds.length) await pick(kinds[0]);
    },
  };
}
