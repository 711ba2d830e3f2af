// A loop's values, its mode, what it really does and why, and the operator's controls.

import { badge, title } from "./alarms.js";
import { choice, h, loopAddress, loopLink, offer, refill, setText } from "./dom.js";
import { duration, outputs, reading, sentence, words } from "./format.js";
import { gauge } from "./gauge.js";
import { barred, changeMode, enterOutput, enterRatio, enterSetpoint, nudges, ratioScale } from "./operate.js";
import { pumpPanel } from "./pumps.js";
import { locked } from "./server.js";
import { offMode, overruled, tint } from "./states.js";

/** A value, which is a button if there is an `onclick`. */
function readout(label, scale, onclick) {
  const [value, remark] = [h("b"), h("span")];
  const content = [h("span.label", label, remark), h("span.value.live", value, h("small", scale.unit))];
  return {
    element: onclick ? h("button.readout", { onclick, disabled: true }, content) : h("div.readout", content),
    show(number, note, itsScale = scale) {
      setText(value, reading(number, itsScale));
      setText(remark, note || "");
    },
  };
}

/** Says `word` and `other`, where that reads differently from `value`. */
const beside = (value, word, other, scale) =>
  other != null && reading(other, scale) !== reading(value, scale) && `${word} ${reading(other, scale)}`;

/** What the loop does instead of its mode, and why. */
function account(now) {
  const [state, { limited_by }] = [overruled(now), now.details];
  const means = now.state === "override" && limited_by ? [loopLink(limited_by), " has the output."] : state?.means;
  return [
    state && tint(h("div.state", h("b", state.label), " ", means), state),
    now.causes
      .filter(({ kind }) => !["override", "standby", "watch"].includes(kind) || kind !== now.state)
      .map(({ text }) => h("div.cause", sentence(text))),
  ];
}

/** The next thing to do for this loop, each as a tab and the words of a link to it. */
function pointers(loop, { bump_test, gains, draft, health, differences, state }) {
  if (!loop.output) return [];
  if (!gains && state === "watch") return [["tuning", "No gains yet: learn them from the history"]];
  if (bump_test.running) return [["bump", "Watch the bump test"]];
  if (!gains)
    return [
      draft["model.gain"] == null
        ? ["bump", "No gains yet: find a model"]
        : ["tuning", "A model is ready: tune the loop"],
    ];
  return [
    health.noise_exceeded && ["tuning", "The noise is more than the design allowed for"],
    health.model === "changed" && ["tuning", "A better model has been found"],
    differences.some((each) => each.design) && ["details", "The tuning differs from the file"],
  ].filter(Boolean);
}

export function faceplate(loop) {
  const { name } = loop;
  let now;

  const pv = readout("PV", loop.pv);
  pv.element.id = "pv";
  const setpoint = readout("Setpoint", loop.pv, () => enterSetpoint(loop));
  const driven = outputs(loop).map((each) => ({
    ...each,
    ...readout(each.label, each.scale, () => enterOutput(loop, each)),
  }));
  const [output, ...auxiliaries] = driven.map((each) => each.element);
  const ratio = loop.remote && readout("Ratio", ratioScale(1), () => enterRatio(loop, now));
  const [pvGauge, outputGauge] = [gauge("upright", loop.pv), output && gauge("upright", loop.output)];
  const [state, conditions, hint] = [h("div.account.live", { role: "status" }), h("div.conditions"), h("p.hint")];
  const chip = h("b.mode.live");
  const [steps, pumps] = [nudges(loop), pumpPanel(loop)];
  const modes = choice(
    "Mode",
    ["manual", "auto", ...(loop.cascade ? ["cascade"] : [])].map((mode) => [mode, words(mode)]),
    (mode) => changeMode(loop, now, mode),
  );
  modes.element.classList.add("modes");
  modes.buttons.forEach((each) => (each.disabled = true));

  const element = h(
    "div.faceplate",
    h(
      "div.title",
      h("h1", name),
      chip,
      loop.description && h("p.quiet", { title: loop.description }, loop.description),
    ),
    h(
      "div.instruments",
      h("figure", pvGauge.element, h("figcaption", "PV")),
      output && h("figure.narrow", outputGauge.element, h("figcaption", "OUT")),
      h("div.readouts", pv.element, setpoint.element, output, steps.element),
    ),
    output && modes.element,
    h("div.extras", ratio?.element, auxiliaries),
    pumps.element,
    conditions,
    loop.outer && h("p.hint", "In cascade, the setpoint comes from ", loopLink(loop.outer), "."),
    loop.remote && h("p.hint", "In cascade, the setpoint follows the remote value, times the ratio."),
    loop.inner && h("p.hint", "The output is the setpoint of ", loopLink(loop.inner), "."),
    loop.limits && h("p.hint", "This loop limits the output of ", loopLink(loop.limits), "."),
    loop.pulse_cycle &&
      h("p.hint", `The output pulses: it is on for its share of every ${duration(loop.pulse_cycle)}.`),
    hint,
  );

  function showControls() {
    setText(hint, locked("operator"));
    offer(setpoint.element, barred(loop, now, "setpoint"));
    if (ratio) offer(ratio.element, barred(loop, now, "ratio"));
    steps.update(now);
    modes.select(now.mode);
    modes.element.classList.toggle("off", offMode(loop, now));
    modes.element.classList.toggle("overruled", Boolean(overruled(now)));
    modes.buttons.forEach((each, mode) => offer(each, barred(loop, now, mode)));
  }

  function showOutputs() {
    for (const { name, side, scale, of, element, show } of driven) {
      const remark = !side && (now.saturated ? "at its limit" : loop.pulse_cycle && "pulsed");
      show(of(now), beside(of(now), "target", now.shown[name], scale) || remark);
      offer(element, barred(loop, now, "output"));
    }
    outputGauge.show(now.output, now.shown.output, loop.output.limits ?? []);
  }

  return {
    element,
    /** It stands apart, so that a cause that comes and goes moves no control under a finger. */
    account: state,
    update(values) {
      now = values;
      pv.show(now.pv);
      pvGauge.show(now.pv, now.setpoint, Object.values(now.guard), now.levels);
      setpoint.show(now.setpoint, now.mode === "auto" && beside(now.setpoint, "now", now.working_setpoint, loop.pv));
      ratio?.show(now.ratio, "", ratioScale(now.ratio));
      if (output) showOutputs();
      pumps.update(now.details);
      showControls();

      setText(tint(chip, overruled(now)), overruled(now)?.label ?? "");
      refill(state, [now.mode, now.state, now.causes, now.details.limited_by], () => account(now));
      const links = pointers(loop, now);
      refill(conditions, [now.alarms, links], () => [
        now.alarms.map((alarm) => h("div", { title: alarm.message }, badge(alarm), h("b", title(alarm)))),
        links.map(([tab, text]) => h("div", h("a", { href: loopAddress(name, tab) }, text))),
      ]);
    },
  };
}
