// An operator's changes to one loop: what each asks before it is sent. `now` is the loop's live values.

import { roundStep } from "./axes.js";
import { confirm, enterValue, toast } from "./dialogs.js";
import { button, h, setText } from "./dom.js";
import { inUnits, short, withUnit, words } from "./format.js";
import { command } from "./server.js";
import { overruled } from "./states.js";

const NUDGES = { setpoint: 0.005, output: 0.01 }; // of the span, rounded up
const NUDGE_MEMORY = 1500; // ms for which a press counts from the one before, as the poll may not show that yet

/** The furthest alarm level or guard's bound that a PV of `value` has reached, in words. */
export function passed(loop, { guard }, value) {
  const lines = [
    ...Object.entries(loop.levels).map(([name, at]) => [name, at, `the ${words(name).toLowerCase()} alarm`]),
    ...Object.entries(guard).map(([side, at]) => [side, at, `the guard's ${side} bound`]),
  ];
  const [, at, name] =
    lines
      .filter(([side, at]) => (side.startsWith("high") ? value >= at : value <= at))
      .sort((a, b) => Math.abs(value - a[1]) - Math.abs(value - b[1]))[0] ?? [];
  return name && `${name} at ${withUnit(short(at, 6), loop.pv.unit)}`;
}

/** Sends a change, and gives the words of its success, unless the controller has a warning to add. */
async function change(loop, what, value, shown) {
  const answer = await command(what, loop.name, { value });
  if (answer !== "Done.") return toast("caution", answer);
  return `The ${what} of ${loop.name} is now ${shown}`;
}

/** Without a range of its own, a ratio is shown and judged against its present size. */
export const ratioScale = (ratio) => ({ range: [0, Math.abs(ratio) || 1], unit: "" });

export function enter(loop, now, what, proposed) {
  const caution = (value) => passed(loop, now, value) && `This is at or past ${passed(loop, now, value)}.`;
  const details = {
    setpoint: { scale: loop.pv, range: loop.setpoint_range, caution },
    output: { scale: loop.output, range: loop.output.range },
    ratio: { scale: ratioScale(now.ratio) },
  };
  const send = (value, shown) => change(loop, what, value, shown);
  enterValue({ loop: loop.name, what, present: now[what], proposed, send, ...details[what] });
}

export function changeMode(loop, now, mode) {
  if (mode === now.mode) return;
  const consequence = {
    manual: `Control stops. The output stays where it is, now ${inUnits(now.output, loop.output)}, until you move it.`,
    auto: `The loop will control to ${inUnits(now.setpoint, loop.pv)}. The PV is now ${inUnits(now.pv, loop.pv)}.`,
    cascade: `${loop.outer ?? "The remote setpoint"} will set this loop's setpoint.`,
  };
  const outranked = ["track", "follow"].includes(now.state) && ` This takes effect later. ${overruled(now).means}`;
  confirm({
    title: `Switch ${loop.name} to ${mode}?`,
    content: h("p", {}, consequence[mode], now.bump_test.running && " This stops the bump test.", outranked),
    verb: "Confirm",
    act: () => change(loop, "mode", mode, mode),
  });
}

/** Lower and raise: one small step of the setpoint in auto, or of the output in manual, with no question. */
export function nudges(loop) {
  let now, what, last;
  let sending = false;
  const scale = () => (what === "output" ? loop.output : loop.pv);
  const step = () => roundStep(NUDGES[what] * (scale().range[1] - scale().range[0]));

  async function nudge(direction) {
    if (sending) return; // presses must not queue up behind a slow answer
    const recent = last?.what === what && performance.now() < last.until;
    const from = recent ? last.value : what === "output" ? (now.manual_output ?? now.output) : now.setpoint;
    const [low, high] = what === "output" ? loop.output.range : loop.setpoint_range;
    const value = Math.min(Math.max(Number((from + direction * step()).toPrecision(12)), low), high);
    const ahead = what === "setpoint" && passed(loop, now, value);
    if (ahead && ahead !== passed(loop, now, from)) return enter(loop, now, what, value);
    sending = true;
    try {
      const sent = what;
      await change(loop, sent, value);
      last = { what: sent, value, until: performance.now() + NUDGE_MEMORY };
    } catch (error) {
      toast("refused", error.message);
    }
    sending = false;
  }

  const label = h("span");
  const [lower, raise] = [
    button("▼", () => nudge(-1), { ariaLabel: "Lower", disabled: true }),
    button("▲", () => nudge(1), { ariaLabel: "Raise", disabled: true }),
  ];
  return {
    element: h("div.nudges", {}, lower, label, raise),
    update(values, allowed) {
      if (values.mode !== now?.mode) last = null;
      [now, what] = [values, values.mode === "manual" ? "output" : "setpoint"];
      setText(label, `${what === "output" ? "OUT" : "SP"} ±${short(step())}`);
      lower.disabled = raise.disabled =
        !allowed || now.mode === "cascade" || now[what] == null || now.bump_test.running;
    },
  };
}
