// A preview: the response under the new gains drawn over that under the present ones, and their figures.

import { choice, fill, h } from "./dom.js";
import { auxiliaryName, outputUnits, short, withUnit, words } from "./format.js";
import { INK } from "./paint.js";
import { createPlot } from "./plot.js";
import { cautions, figures } from "./review.js";

const signature = (design) => JSON.stringify(design);
const farthest = (values) => values.reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0);

function curves(loop, name, response, style, inks) {
  if (!response) return [];
  const line = { name, x: response.time, ...style };
  return [
    { ...line, y: response.pv, ink: inks[0] },
    { ...line, y: response.output, ink: inks[1], lower: true },
    ...Object.entries(response.auxiliaries).map(([side, y]) => ({
      ...line,
      name: auxiliaryName(loop, side),
      y,
      ink: INK[side],
      width: 1.4,
      lower: true,
      quiet: Boolean(style.dash),
    })),
  ];
}

function stepFigure(loop, { design, present, proposed }, kind) {
  const response = proposed.responses[kind];
  function limit(name, column, from = 0) {
    const size = design[`limits.${name}`];
    const side = Math.sign(farthest(response[column]));
    const level = { text: `${words(name)} limit`, y: from + side * size, lower: column === "output", below: side < 0 };
    return size == null ? [] : [level];
  }
  const band = ([column, edges]) => ({
    name: "Within the uncertainty",
    x: response.time,
    edges,
    lower: column === "output",
  });
  const before = present?.responses[kind];
  return {
    range: [0, Math.max(response.time.at(-1), before?.time.at(-1) ?? 0)],
    upper: { label: "ΔPV", unit: loop.pv.unit },
    lower: { label: "ΔOutput", unit: outputUnits(loop) },
    lines: [
      ...curves(loop, "New gains", response, { width: 2.2 }, [INK.pv, INK.output]),
      ...curves(loop, "Present gains", before, { dash: [7, 5] }, [INK.other, INK.other]),
      ...Object.entries(response.bands).map(band),
    ],
    levels: [
      ...(kind === "load" ? limit("deviation", "pv") : limit("overshoot", "pv", design.setpoint_step)),
      ...limit("output", "output"),
    ],
  };
}

export function preview(loop, plant) {
  const [plot, top, bottom] = [createPlot("The predicted response"), h("div"), h("div")];
  const shown = h("div.comparison", { hidden: true }, top, plot.element, bottom);
  const invitation = h(
    "div.empty",
    "Preview draws the response under the new gains over the present one. It changes nothing.",
  );
  let [result, edited, drafts] = [null, false, null];

  const outdated = () => edited || (result !== null && drafts !== signature(result.shown.draft));
  const mark = () => shown.classList.toggle("outdated", outdated());

  return {
    element: h("div.preview", invitation, shown),
    clear() {
      result = null;
      [shown.hidden, invitation.hidden] = [true, false];
    },
    outdate() {
      edited = true;
      mark();
    },
    follow(latest) {
      drafts = signature(latest.draft);
      mark();
    },
    show(answer) {
      [result, edited, drafts] = [answer, false, signature(answer.shown.draft)];
      [shown.hidden, invitation.hidden] = [false, true];
      mark();
      const kinds = Object.keys(answer.proposed.responses ?? {});
      const label = (kind) =>
        withUnit(`${words(kind)} step of ${short(answer.steps[kind])}`, loop[kind === "load" ? "output" : "pv"].unit);
      const pick = (kind) => {
        steps.select(kind);
        plot.draw(stepFigure(loop, answer, kind));
      };
      const steps = choice(
        "Step",
        kinds.map((kind) => [kind, label(kind)]),
        pick,
      );
      fill(top, cautions(answer), kinds.length > 1 ? steps.element : kinds.map(label));
      fill(bottom, figures(loop, plant, answer));
      plot.element.hidden = !kinds.length;
      if (kinds.length) pick(kinds[0]);
    },
  };
}
