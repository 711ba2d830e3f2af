// The bump test: start it, watch it, stop it, and see the fitted model over the data.

import { listed } from "./design.js";
import { confirm, refused } from "./dialogs.js";
import { button, fill, h, loopAddress, notice, offer, refill } from "./dom.js";
import { clamp, inUnits, sentence, short } from "./format.js";
import { barred, passed } from "./operate.js";
import { INK } from "./paint.js";
import { createPlot } from "./plot.js";
import { command, get, locked } from "./server.js";
import { trend } from "./trend.js";
import { numberField, unsent } from "./unsent.js";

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

export function bumpTest(loop, plant) {
  const example = ({ range }, share) => `such as ${short(share * Math.abs(range[1] - range[0]), 2)}`;
  const fields = [
    ["Output step", loop.output.unit, "How far the output moves; negative for down", example(loop.output, 0.1)],
    ["PV band", loop.pv.unit, "How far the PV may go from where it is, either way", example(loop.pv, 0.05)],
    ["Time limit", "s", "The test stops by itself after this", "3600"],
  ].map(([label, unit, title, placeholder]) => numberField(unsent(loop, "bump"), label, unit, { title, placeholder }));
  const start = h("button.primary", { disabled: true }, "Start…");
  const stop = button("Stop the test", () => command("stop_bump_test", loop.name).catch(refused));
  const [bar, phase] = [h("progress", { max: 1, "aria-label": "Progress" }), h("span")];
  const running = h("div.toolbar.running", { hidden: true }, phase, bar, stop);
  const [outcome, plot] = [h("div.outcome"), createPlot("The fitted model over the test's data")];
  plot.element.hidden = true;
  const live = trend(loop, plant);
  let [values, drawnFit] = [null, null];

  function ask(event) {
    event.preventDefault();
    let asked;
    try {
      asked = fields.map((field) => field.read());
      if (asked[0] === null || asked[1] === null) throw new Error("enter the output step and the PV band");
    } catch (error) {
      return refused(error);
    }
    const [size, width, time_limit] = asked;
    confirm({
      title: `Start a bump test on ${loop.name}?`,
      explain: (seen) => plan(loop, seen, size, width),
      about: ["mode", "setpoint", "output"],
      verb: "Start",
      act: (shown) => command("bump_test", loop.name, { step: size, band: width, time_limit, shown }),
    });
  }
  const form = h("form.toolbar.setup", { onsubmit: ask }, fields, start);

  async function drawFit(message) {
    drawnFit = message;
    const fit = await get("page/fit", { loop: loop.name }).catch(() => null);
    if (!fit) return (drawnFit = null);
    const x = fit.time;
    plot.draw({
      upper: { label: "PV", unit: loop.pv.unit },
      lower: { label: "Output", unit: loop.output.unit },
      lines: [
        { name: "Model", x, y: fit.fitted, ink: INK.pv, width: 2.2 },
        { name: "Measured", x, y: fit.measured, ink: INK.other, width: 1.2 },
        { name: "Output", x, y: fit.output, ink: INK.output, steps: true, lower: true },
      ],
    });
  }

  const drafted = (found) =>
    Object.keys(found ?? {}).every((key) => !key.startsWith("model.") || found[key] === values.draft[key]);

  function result({ running, message, found, warnings }, reason) {
    const guide =
      "A bump test moves the output out and back, fits a model to the PV's response, and puts it in the drafts.";
    if (running) return null;
    if (!message) return h("p.hint", `${guide} ${reason}`);
    if (!found) return notice("caution", sentence(message));
    const again = button("Put it in the drafts", () => command("draft", loop.name, { values: found }).catch(refused));
    const next = drafted(found)
      ? h("a", { href: loopAddress(loop.name, "tuning") }, "Go on to tuning")
      : h("div.offer", offer(again, locked("engineer")));
    const model = sentence(listed(loop, plant, found));
    if (!warnings.length) return notice("good", h("b", "A model was found. "), `${model} `, next);
    const doubts = h(
      "ul",
      warnings.map((text) => h("li", text)),
    );
    return notice("caution", h("b", "A model was found, but it is doubtful. "), model, doubts, next);
  }

  return {
    element: h("section.panel.bump", form, running, outcome, plot.element, live.element),
    update(latest, time) {
      values = latest;
      const test = values.bump_test;
      const reason = barred(loop, values, "bump_test");
      [form.hidden, running.hidden] = [test.running, !test.running];
      [plot.element.hidden, live.element.hidden] = [!test.found, Boolean(test.found)];
      offer(start, reason);
      stop.disabled = Boolean(locked("operator"));
      bar.value = test.progress;
      fill(phase, h("b", `${Math.round(100 * test.progress)}%`), ` ${test.message}`);
      refill(outcome, [test.running || test, reason, drafted(test.found)], () => result(test, reason));
      if (!test.found) live.update(values, time);
      else if (drawnFit !== test.message) drawFit(test.message);
    },
  };
}
