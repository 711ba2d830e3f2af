// A preview: the response under the new gains drawn over that under the present ones, and their figures.

import { fieldsOf } from "./design.js";
import { choice, fill, h, notice, row, table } from "./dom.js";
import { short, withUnit, words } from "./format.js";
import { INK, draw, level, line } from "./plot.js";

const LIMITS = ["deviation", "overshoot", "output", "output_rate", "sensitivity"];
const signature = (design) => JSON.stringify(design);
const farthest = (values) => values.reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0);

function figures(loop, { design, present, proposed }) {
  const fields = fieldsOf(loop);
  const compare = (label, unit, pick, limit, name) => {
    const cell = (side) => {
      const value = side && pick(side);
      const remark = side?.broken?.includes(name) ? "broken" : side?.binding?.includes(name) && "binding";
      return value == null ? "–" : [withUnit(short(value), unit), remark && h(`span.tag.${remark}`, {}, remark)];
    };
    return pick(proposed) != null && row(label, cell(present), h("b", {}, cell(proposed)), limit == null ? "" : withUnit(short(limit), unit));
  };
  const limits = LIMITS.map((name) => {
    const [label, unit] = fields[`limits.${name}`];
    return compare(label, unit, (side) => side.peaks?.[name] ?? side.margins?.[name], design[`limits.${name}`], name);
  });
  return table(
    ["", "Present gains", "New gains", "Limit"],
    [
      compare("Kp", "", (side) => side.gains.kp),
      compare("Ki", "1/s", (side) => side.gains.ki),
      compare("Kd", "s", (side) => side.gains.kd || null),
      ...limits,
      compare("Phase margin", "°", (side) => side.margins?.phase),
    ],
  );
}

export function preview(loop) {
  const [plot, top, bottom] = [h("div.plot"), h("div"), h("div")];
  const shown = h("div.comparison", { hidden: true }, top, plot, bottom);
  const invitation = h("div.empty", {}, "Preview draws the response under the new gains over the present one. It changes nothing.");
  let result = null;

  function drawStep(kind) {
    const { design, present, proposed } = result;
    const curves = (label, response, style, [pvInk, outputInk]) =>
      response ? [line(label, response.time, response.pv, pvInk, style), { ...line(label, response.time, response.output, outputInk, { ...style, lower: true }), showlegend: false }].map((trace) => ({ ...trace, legendgroup: label })) : [];
    const response = proposed.responses[kind];
    const side = (column) => Math.sign(farthest(response[column]));
    const limit = (name, place, lower) => design[`limits.${name}`] != null && level(`${words(name)} limit`, place(design[`limits.${name}`]), lower);
    const shapes = [
      kind === "load" && limit("deviation", (size) => side("pv") * size),
      kind === "setpoint" && design.setpoint_step && limit("overshoot", (size) => design.setpoint_step + side("pv") * size),
      limit("output", (size) => side("output") * size, true),
    ];
    const traces = [
      ...curves("Present gains", present?.responses?.[kind], { dash: "dash" }, [INK.other, INK.other]),
      ...curves("New gains", response, { width: 2.2 }, [INK.pv, INK.output]),
    ];
    return draw(plot, traces, {
      x: { ticksuffix: " s", uirevision: performance.now() },
      upper: { label: "PV change", unit: loop.pv.unit },
      lower: { label: "Output", unit: loop.output.unit },
      shapes: shapes.filter(Boolean),
    });
  }

  function clear() {
    result = null;
    [shown.hidden, invitation.hidden] = [true, false];
  }

  let [edited, drafts] = [false, null];
  const mark = () => shown.classList.toggle("outdated", edited || (result !== null && drafts !== signature(result.design)));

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
      const steps = choice("Step", kinds.map((kind) => [kind, `${words(kind)} step`]), (kind) => {
        steps.select(kind);
        drawStep(kind);
      });
      const failure = answer.present?.error && `The present gains cannot be drawn on this model: ${answer.present.error}`;
      fill(top, [failure, ...answer.proposed.warnings].filter(Boolean).map((text) => notice("caution", text)), kinds.length > 1 && steps.element);
      fill(bottom, figures(loop, answer));
      plot.hidden = !kinds.length;
      steps.select(kinds[0]);
      if (kinds.length) await drawStep(kinds[0]);
    },
  };
}
