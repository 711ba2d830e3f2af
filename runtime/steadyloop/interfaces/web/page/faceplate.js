// A loop's values, its mode, what it really does and why, and the operator's controls.

import { badge, title } from "./alarms.js";
import { choice, h, loopAddress, loopLink, refill, setText } from "./dom.js";
import { duration, reading, sentence, words } from "./format.js";
import { gauge } from "./gauge.js";
import { changeMode, enter, nudges, ratioScale } from "./operate.js";
import { locked } from "./server.js";
import { offMode, overruled, tint } from "./states.js";

function readout(tag, label, scale, properties = {}) {
  const [value, remark] = [h("b"), h("span")];
  const content = [h("span.label", {}, label, remark), h("span.value.live", {}, value, h("small", {}, scale.unit))];
  return {
    element: h(`${tag}.readout`, properties, content),
    show(number, note, itsScale = scale) {
      setText(value, reading(number, itsScale));
      setText(remark, note || "");
    },
  };
}

/** What the loop does instead of its mode, and every cause that says more than that. */
function account(now) {
  const state = overruled(now);
  return [
    state && tint(h("div.state", {}, h("b", {}, state.label), ` ${state.means}`), state),
    now.causes.map(({ kind, text }) => !(state && kind === now.state) && h("div.cause", {}, sentence(text))),
  ];
}

/** The next thing to do for this loop, each as a tab and the words of a link to it. */
function pointers({ bump_test, gains, draft, health, differences }) {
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

  const entry = (what) => ({ disabled: true, onclick: () => enter(loop, now, what) });
  const pv = readout("div", "PV", loop.pv, { id: "pv" });
  const setpoint = readout("button", "Setpoint", loop.pv, entry("setpoint"));
  const output = readout("button", "Output", loop.output, entry("output"));
  const ratio = readout("button", "Ratio", ratioScale(1), entry("ratio"));
  const auxiliaries = Object.entries(loop.auxiliary).map(([side, scale]) => [
    side,
    readout("div", `${words(side)} auxiliary`, scale),
  ]);
  const extras = [...(loop.remote ? [ratio] : []), ...auxiliaries.map(([, each]) => each)];
  const [pvGauge, outputGauge] = [gauge("upright", loop.pv, loop.levels), gauge("upright", loop.output)];
  const [state, conditions, hint] = [h("div.account.live", { role: "status" }), h("div.conditions"), h("p.hint")];
  const chip = h("b.mode.live");
  const steps = nudges(loop);
  const modes = choice(
    "Mode",
    ["manual", "auto", ...(loop.cascade ? ["cascade"] : [])].map((mode) => [mode, words(mode)]),
    (mode) => changeMode(loop, now, mode),
  );
  modes.element.classList.add("modes");
  modes.buttons.forEach((each) => (each.disabled = true));

  const element = h(
    "div.faceplate",
    {},
    h(
      "div.title",
      {},
      h("h1", { title: name }, name),
      chip,
      loop.description && h("p.quiet", { title: loop.description }, loop.description),
    ),
    h(
      "div.instruments",
      {},
      h("figure", {}, pvGauge.element, h("figcaption", {}, "PV")),
      h("figure.narrow", {}, outputGauge.element, h("figcaption", {}, "OUT")),
      h("div.readouts", {}, pv.element, setpoint.element, output.element, steps.element),
    ),
    modes.element,
    extras.length > 0 &&
      h(
        "div.extras",
        {},
        extras.map((each) => each.element),
      ),
    conditions,
    loop.outer && h("p.hint", {}, "In cascade, the setpoint comes from ", loopLink(loop.outer), "."),
    loop.remote && h("p.hint", {}, "In cascade, the setpoint follows the remote value, times the ratio."),
    loop.inner && h("p.hint", {}, "The output is the setpoint of ", loopLink(loop.inner), "."),
    loop.pulse_cycle &&
      h("p.hint", {}, `The output pulses: it is on for its share of every ${duration(loop.pulse_cycle)}.`),
    hint,
  );

  function showControls() {
    const reason = locked("operator");
    setText(hint, reason);
    setpoint.element.disabled = Boolean(reason) || now.mode === "cascade";
    output.element.disabled = Boolean(reason) || now.mode !== "manual";
    output.element.title = now.mode === "manual" ? "" : "The output can be set in manual";
    ratio.element.disabled = Boolean(reason);
    steps.update(now, !reason);
    modes.select(now.mode);
    modes.element.classList.toggle("off", offMode(loop, now.mode));
    modes.element.classList.toggle("overruled", Boolean(overruled(now)));
    modes.buttons.forEach((each, mode) => {
      const untuned = mode !== "manual" && !now.gains;
      Object.assign(each, { disabled: Boolean(reason) || untuned, title: untuned ? "This loop has no gains yet" : "" });
    });
  }

  return {
    element,
    /** It stands apart, so that a cause that comes and goes moves no control under a finger. */
    account: state,
    update(values) {
      now = values;
      const ramping =
        now.mode === "auto" &&
        now.working_setpoint != null &&
        reading(now.working_setpoint, loop.pv) !== reading(now.setpoint, loop.pv);
      pv.show(now.pv);
      setpoint.show(now.setpoint, ramping && `now ${reading(now.working_setpoint, loop.pv)}`);
      output.show(now.output, now.saturated ? "at its limit" : loop.pulse_cycle && "pulsed");
      if (loop.remote) ratio.show(now.ratio, "", ratioScale(now.ratio));
      for (const [side, each] of auxiliaries) each.show(now.auxiliary[side]);
      pvGauge.show(now.pv, now.setpoint, Object.values(now.guard));
      outputGauge.show(now.output, null, loop.output.limits ?? []);
      showControls();

      setText(tint(chip, overruled(now)), overruled(now)?.label ?? "");
      refill(state, [now.mode, now.state, now.causes], () => account(now));
      const links = pointers(now);
      refill(conditions, [now.alarms, links], () => [
        now.alarms.map((alarm) => h("div", { title: alarm.message }, badge(alarm), h("b", {}, title(alarm)))),
        links.map(([tab, text]) => h("div", {}, h("a", { href: loopAddress(name, tab) }, text))),
      ]);
    },
  };
}
