// A loop's values, mode and status, and the operator's three changes.

import { badge, title } from "./alarms.js";
import { confirm, enterValue } from "./dialogs.js";
import { choice, h, loopAddress, loopLink, refill, setText } from "./dom.js";
import { reading, sentence, short, withUnit, words } from "./format.js";
import { gauge } from "./gauge.js";
import { offMode } from "./overview.js";
import { command, locked } from "./server.js";

const CONTROLLERS = { ip: "I-P", smith: "Smith predictor", pid: "PID", flexible: "Flexible" };

function readout(tag, label, scale, properties = {}) {
  const [value, remark] = [h("b"), h("span")];
  const content = [h("span.label", {}, label, remark), h("span.value.live", {}, value, h("small", {}, scale.unit))];
  return {
    element: h(`${tag}.readout`, properties, content),
    show(number, note) {
      setText(value, reading(number, scale));
      setText(remark, note || "");
    },
  };
}

export function faceplate(loop) {
  const { name } = loop;
  let now;

  const enter = (what, scale, range) => ({
    disabled: true,
    onclick: () =>
      enterValue({
        loop: name,
        what,
        present: now[what],
        scale,
        range,
        send: (value) => command(what, name, { value }),
      }),
  });
  const pv = readout("div", "PV", loop.pv, { id: "pv" });
  const setpoint = readout("button", "Setpoint", loop.pv, enter("setpoint", loop.pv, loop.setpoint_range));
  const output = readout("button", "Output", loop.output, enter("output", loop.output, loop.output.range));
  const auxiliaries = Object.entries(loop.auxiliary).map(([side, scale]) => [
    side,
    readout("div", `${words(side)} auxiliary`, scale),
  ]);
  const [pvGauge, outputGauge] = [gauge("upright", loop.pv, loop.levels), gauge("upright", loop.output)];
  const [status, hint] = [h("div.conditions"), h("p.hint")];

  function changeMode(mode) {
    if (mode === now.mode) return;
    const shown = (value, scale) => withUnit(reading(value, scale), scale.unit);
    const consequence = {
      manual: `Control stops. The output stays where it is, now ${shown(now.output, loop.output)}, until you move it.`,
      auto: `The loop will control to ${shown(now.setpoint, loop.pv)}. The PV is now ${shown(now.pv, loop.pv)}.`,
      cascade: `${loop.outer} will set this loop's setpoint.`,
    };
    confirm({
      title: `Switch ${name} to ${mode}?`,
      content: h("p", {}, consequence[mode], now.bump_test.running && " This stops the bump test."),
      verb: "Confirm",
      act: async () => {
        await command("mode", name, { value: mode });
        return `The mode of ${name} is now ${mode}`;
      },
    });
  }
  const modes = choice(
    "Mode",
    ["manual", "auto", ...(loop.outer ? ["cascade"] : [])].map((mode) => [mode, words(mode)]),
    changeMode,
  );

  function conditions() {
    const lines = now.alarms.map((alarm) => h("div", { title: alarm.message }, badge(alarm), h("b", {}, title(alarm))));
    if (now.status !== "ok") lines.unshift(h("div.cause", {}, sentence(now.status)));
    if (!lines.length) lines.push(h("div.quiet.live", {}, "Status: ok"));
    if (now.bump_test.running)
      lines.push(h("div", {}, h("a", { href: loopAddress(name, "bump") }, "A bump test is running")));
    else if (!now.gains)
      lines.push(h("div", {}, h("a", { href: loopAddress(name, "bump") }, "No gains yet: find a model")));
    return lines;
  }

  const element = h(
    "div.faceplate",
    {},
    h(
      "div.title",
      {},
      h("h1", { title: name }, name),
      h("span.quiet", {}, `${CONTROLLERS[loop.controller]}, ${short(loop.period)} s`),
    ),
    h(
      "div.instruments",
      {},
      h("figure", {}, pvGauge.element, h("figcaption", {}, "PV")),
      h("figure.narrow", {}, outputGauge.element, h("figcaption", {}, "OUT")),
      h("div.readouts", {}, pv.element, setpoint.element, output.element),
    ),
    auxiliaries.length > 0 &&
      h(
        "div.auxiliaries",
        {},
        auxiliaries.map(([, each]) => each.element),
      ),
    modes.element,
    status,
    loop.outer && h("p.hint", {}, "In cascade, the setpoint comes from ", loopLink(loop.outer), "."),
    loop.inner && h("p.hint", {}, "The output is the setpoint of ", loopLink(loop.inner), "."),
    hint,
  );

  return {
    element,
    update(values) {
      now = values;
      const ramping =
        now.mode === "auto" &&
        now.working_setpoint != null &&
        reading(now.working_setpoint, loop.pv) !== reading(now.setpoint, loop.pv);
      pv.show(now.pv);
      setpoint.show(now.setpoint, ramping && `now ${reading(now.working_setpoint, loop.pv)}`);
      output.show(now.output, now.saturated && "at its limit");
      for (const [side, each] of auxiliaries) each.show(now.auxiliary[side]);
      pvGauge.show(now.pv, now.setpoint);
      outputGauge.show(now.output);
      modes.select(now.mode);
      modes.element.classList.toggle("off", offMode(loop, now.mode));

      const reason = locked("operator");
      setText(hint, reason);
      setpoint.element.disabled = Boolean(reason) || now.mode === "cascade";
      output.element.disabled = Boolean(reason) || now.mode !== "manual";
      output.element.title = now.mode === "manual" ? "" : "The output can be set in manual";
      modes.buttons.forEach((each) => (each.disabled = Boolean(reason)));
      refill(status, [now.alarms, now.status, now.bump_test.running, !now.gains], conditions);
    },
  };
}
