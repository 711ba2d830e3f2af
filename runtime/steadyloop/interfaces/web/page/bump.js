// The bump test: start it, watch it, stop it, and see the fitted model over the data.

import { listed } from "./design.js";
import { confirm } from "./dialogs.js";
import { button, h, notice, off, tabLink, wrapped } from "./dom.js";
import { clamp, inUnits, sentence, short } from "./format.js";
import { barred, passed } from "./operate.js";
import { INK } from "./paint.js";
import { createPlot } from "./plot.js";
import { command, locked, refreshed } from "./server.js";
import { trend } from "./trend.js";
import { numberField, typedNumber, unsent } from "./unsent.js";

const GUIDE =
  "A bump test moves the output out and back, fits a model to the PV's response, and puts it in the drafts.";

/** What a test of this step and band will do, from where the loop is `now`. */
function plan(loop, now, step, band) {
  const range = loop.output.limits ?? loop.output.range;
  const output = (move) => inUnits(now.output == null ? null : clamp(now.output + move, range), loop.output);
  const edges = [-band, band].map((edge) => (now.pv == null ? null : now.pv + edge));
  const [from, to] = edges.map((edge) => inUnits(edge, loop.pv));
  const reached = new Set(edges.map((edge) => edge != null && passed(loop, now, edge)).filter(Boolean));
  return [
    h("p", `Control pauses, and the output moves from ${output(0)} to ${output(step)}.`),
    h("p", `If the PV goes on ramping, as in a tank, the output then goes the other way, to ${output(-step)}.`),
    h("p", `The test stops if the PV leaves ${from} to ${to}, or if an operator steps in.`),
    reached.size > 0 && notice("caution", `This band reaches ${[...reached].join(" and ")}.`),
  ];
}

function setup(loop, reason) {
  const example = ({ range }, share) => `such as ${short(share * Math.abs(range[1] - range[0]), 2)}`;
  const fields = [
    ["Output step", loop.output.unit, "How far the output moves; negative for down", example(loop.output, 0.1)],
    ["PV band", loop.pv.unit, "How far the PV may go from where it is, either way", example(loop.pv, 0.05)],
    ["Time limit", "s", "The test stops by itself after this", "3600"],
  ].map(([label, unit, title, placeholder]) => ({ texts: unsent(loop, "bump"), label, unit, title, placeholder }));
  function onsubmit() {
    const [step, band, time_limit] = fields.map(typedNumber);
    if (step === null || band === null) throw new Error("enter the output step and the PV band");
    confirm({
      title: `Start a bump test on ${loop.name}?`,
      explain: (seen) => plan(loop, seen, step, band),
      about: ["mode", "setpoint", "output"],
      verb: "Start",
      act: (shown) => command("bump_test", loop.name, { step, band, time_limit, shown }),
    });
  }
  return h("form.toolbar.setup", { onsubmit }, fields.map(numberField), h("button.primary", off(reason), "Start…"));
}

const running = (loop, { progress, message }) =>
  h(
    "div.toolbar.running",
    h("span", h("b", `${Math.round(100 * progress)}%`), ` ${message}`),
    h("progress", { value: progress, "aria-label": "Progress" }),
    button("Stop the test", () => command("stop_bump_test", loop.name), off(locked("operator"))),
  );

function outcome(loop, { bump_test: { message, found, warnings }, draft, units }, reason) {
  if (!message) return h("p.hint", `${GUIDE} ${reason}`);
  if (!found) return notice("caution", sentence(message));
  const drafted = Object.keys(found).every((key) => !key.startsWith("model.") || found[key] === draft[key]);
  const redraft = () => command("draft", loop.name, { values: found });
  const next = drafted
    ? tabLink(loop, "tuning", "Go on to tuning")
    : h("div.offer", button("Put it in the drafts", redraft, off(locked("engineer"))));
  const model = sentence(listed(units, found));
  if (!warnings.length) return notice("good", h("b", "A model was found. "), `${model} `, next);
  const doubts = h("ul", wrapped("li", warnings));
  return notice("caution", h("b", "A model was found, but it is doubtful. "), model, doubts, next);
}

export function bumpTest(loop) {
  const [liveTrend, plot] = [trend(loop), createPlot("The fitted model over the test's data")];
  const refreshFit = refreshed("page/fit", ({ time: x, fitted, measured, output }) =>
    plot.draw({
      upper: { label: "PV", unit: loop.pv.unit },
      lower: { label: "Output", unit: loop.output.unit },
      lines: [
        { name: "Model", x, y: fitted, ink: INK.pv, width: 2.2 },
        { name: "Measured", x, y: measured, ink: INK.other, width: 1.2 },
        { name: "Output", x, y: output, ink: INK.output, steps: true, lower: true },
      ],
    }),
  );
  return (now, time) => {
    const [test, reason] = [now.bump_test, barred(loop, now, "bump_test")];
    if (test.found) refreshFit({ loop: loop.name, test: test.message }, Infinity); // asked once for each test
    return h(
      "section.panel.bump",
      test.running ? running(loop, test) : [setup(loop, reason), h("div.outcome", outcome(loop, now, reason))],
      test.found ? plot.element : liveTrend(now, time),
    );
  };
}
