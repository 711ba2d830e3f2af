// The bump test: start it, watch it, stop it, and see the fitted model over the data.

import { confirm, toast } from "./dialogs.js";
import { button, fill, h, loopAddress, notice, refill } from "./dom.js";
import { parseNumber, reading, sentence, short, withUnit } from "./format.js";
import { INK, draw, line } from "./plot.js";
import { command, get, locked } from "./server.js";
import { trend } from "./trend.js";

export function bumpTest(loop, plant) {
  const field = (label, unit, title, placeholder) => {
    const input = h("input", { autocomplete: "off", placeholder, "aria-label": label });
    return { input, label, element: h("label.stacked", { title }, unit ? `${label} (${unit})` : label, input) };
  };
  const example = ({ range }, share) => `such as ${short(share * Math.abs(range[1] - range[0]), 2)}`;
  const step = field(
    "Output step",
    loop.output.unit,
    "How far the output moves; negative for down",
    example(loop.output, 0.1),
  );
  const band = field(
    "PV band",
    loop.pv.unit,
    "How far the PV may go from where it is, either way",
    example(loop.pv, 0.05),
  );
  const limit = field("Time limit", "s", "The test stops by itself after this", "up to an hour");
  const start = h("button.primary", { disabled: true }, "Start…");
  const stop = button("Stop the test", () =>
    command("stop_bump_test", loop.name).catch((error) => toast("refused", error.message)),
  );
  const [bar, phase] = [h("progress", { max: 1, "aria-label": "Progress" }), h("span")];
  const running = h("div.toolbar.running", { hidden: true }, phase, bar, stop);
  const [outcome, plot] = [h("div"), h("div.plot", { hidden: true })];
  const live = trend(loop, plant);
  let [values, drawnFit] = [null, null];

  function ask(event) {
    event.preventDefault();
    let asked;
    try {
      asked = [step, band, limit].map(({ input, label }) => parseNumber(input.value, label));
      if (asked[0] === null || asked[1] === null) throw new Error("enter the output step and the PV band");
    } catch (error) {
      return toast("refused", error.message);
    }
    const [size, width, time_limit] = asked;
    const edges = [-width, width].map((edge) => reading(values.pv == null ? null : values.pv + edge, loop.pv));
    const move = withUnit(short(Math.abs(size), 6), loop.output.unit);
    confirm({
      title: `Start a bump test on ${loop.name}?`,
      content: [
        h(
          "p",
          {},
          `Control pauses, and the output moves ${size < 0 ? "down" : "up"} by ${move}. On a tank it then moves as far the other way.`,
        ),
        h(
          "p",
          {},
          `The test stops if the PV leaves ${withUnit(edges.join(" to "), loop.pv.unit)}, or if an operator steps in.`,
        ),
      ],
      verb: "Start",
      act: () => command("bump_test", loop.name, { step: size, band: width, time_limit }),
    });
  }
  const form = h("form.toolbar.setup", { onsubmit: ask }, step.element, band.element, limit.element, start);

  async function drawFit(message) {
    drawnFit = message;
    const fit = await get("page/fit", { loop: loop.name }).catch(() => null);
    const traces = fit && [
      line("Measured", fit.time, fit.measured, INK.other, { width: 1.2 }),
      line("Model", fit.time, fit.fitted, INK.pv, { width: 2.2 }),
      line("Output", fit.time, fit.output, INK.output, { lower: true, shape: "hv" }),
    ];
    const axes = {
      x: { ticksuffix: " s", uirevision: message },
      upper: { label: "PV", unit: loop.pv.unit },
      lower: { label: "Output", unit: loop.output.unit },
    };
    if (!fit || !(await draw(plot, traces, axes))) drawnFit = null;
  }

  function result({ running, message, fitted }, reason) {
    const next = h("a", { href: loopAddress(loop.name, "tuning") }, "Go on to tuning");
    const guide =
      "A bump test moves the output out and back, fits a model to the PV's response, and puts it in the drafts.";
    if (running) return null;
    if (!message) return h("p.hint", {}, `${guide} ${reason}`);
    return fitted ? notice("good", `${message} `, next) : notice("caution", sentence(message));
  }

  return {
    element: h("section.panel.bump", {}, form, running, outcome, plot, live.element),
    update(latest, time) {
      values = latest;
      const test = values.bump_test;
      const reason = locked("engineer");
      [form.hidden, running.hidden] = [test.running, !test.running];
      [plot.hidden, live.element.hidden] = [!test.fitted, test.fitted];
      for (const control of form.elements) control.disabled = Boolean(reason);
      stop.disabled = Boolean(locked("operator"));
      bar.value = test.progress;
      fill(phase, h("b", {}, `${Math.round(100 * test.progress)}%`), ` ${test.message}`);
      refill(outcome, [test.running || test, reason], () => result(test, reason));
      if (!test.fitted) live.update(values, time);
      else if (drawnFit !== test.message) drawFit(test.message);
    },
  };
}
