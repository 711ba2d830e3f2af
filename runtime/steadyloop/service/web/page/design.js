// The form for a loop's drafts. What is typed stays in the page until it is saved, and no poll overwrites it.

import { fill, h, setText } from "./dom.js";
import { parseNumber, short, words } from "./format.js";

const KINDS = { integrating: 0, first_order: 1, second_order: 2 }; // each with its number of lags
const LAGS = ["model.time_constant", "model.time_constant_2"];

/** Every key that a design may have, in groups: label, unit, and what it means. */
export function describe({ pv: { unit: pv }, output: { unit: output } }, kind) {
  const perSecond = `${output}/s`;
  const gain = [pv || "1", kind === "integrating" && "s", output].filter(Boolean).join("/");
  const auxiliary = (side) => ({
    [`${side}.share`]: [`${words(side)} share`, "0 to 1", "Its share of the demand; 0 is plain split range"],
    [`${side}.start`]: [`${words(side)} start`, output, "The primary output at which it starts to help; by default mid-range"],
  });
  return {
    Model: {
      "model.kind": ["Kind", "", "How the process answers a step of the output"],
      "model.gain": ["Gain", gain, "How far the PV moves for one unit of output; on a tank, each second"],
      "model.time_constant": ["Time constant", "s", "The lag"],
      "model.time_constant_2": ["Second lag", "s", "The second time constant"],
      "model.dead_time": ["Dead time", "s", "From a move of the output to the first response"],
    },
    "Design for": {
      load_step: ["Load step", output, "The upset, as the output move that cancels it"],
      setpoint_step: ["Setpoint step", pv, "The setpoint change"],
      uncertainty: ["Uncertainty", "0 to 1", "The limits hold with the model off by this fraction"],
      lambda: ["Lambda", "s", "The closed-loop time constant on the primary actuator"],
    },
    Limits: {
      "limits.deviation": ["Deviation", pv, "Largest PV error after the load step"],
      "limits.overshoot": ["Overshoot", pv, "Largest travel past the new setpoint"],
      "limits.output": ["Output move", output, "Largest output move"],
      "limits.output_rate": ["Output rate", perSecond, "Largest output move between two scans, per second"],
      "limits.sensitivity": ["Sensitivity", "Ms", "Largest Ms; lower is more robust"],
    },
    Auxiliaries: { ...auxiliary("high"), ...auxiliary("low") },
  };
}

function whenEmpty(key) {
  if (key.startsWith("limits.")) return "no limit";
  return key === "lambda" || key.endsWith(".start") ? "default" : "not set";
}

export const fieldsOf = (loop, kind) => Object.assign({}, ...Object.values(describe(loop, kind)));

export const shownValue = (value) => (typeof value === "string" ? words(value) : short(value, 6));

export function designForm(loop, onedit) {
  const element = h("div.design");
  const rows = new Map();
  const edits = new Map(); // the text typed, by key
  let values;

  function build(key, [label, , help]) {
    const options = [["", "Not known"], ...Object.keys(KINDS).map((kind) => [kind, words(kind)])];
    const input =
      key === "model.kind"
        ? h(
            "select",
            {},
            options.map(([value, text]) => h("option", { value }, text)),
          )
        : h("input", { autocomplete: "off", placeholder: whenEmpty(key) });
    input.ariaLabel = label;
    input.oninput = () => {
      edits.set(key, input.value);
      show(values);
      onedit();
    };
    const [unit, inForce] = [h("small"), h("span.in-force")];
    const line = h("label.field", { title: help }, h("span", {}, label, inForce), input, unit);
    rows.set(key, { line, input, unit, inForce });
    return line;
  }

  const kind = () => edits.get("model.kind") ?? values.draft["model.kind"];
  const unused = (key) => LAGS.indexOf(key) >= (KINDS[kind()] ?? LAGS.length);

  function show(latest) {
    values = latest;
    const { draft, applied } = values;
    if (!rows.size) {
      const groups = Object.entries(describe(loop)).map(([title, fields]) => {
        const lines = Object.entries(fields).filter(([key]) => key in draft);
        return (
          lines.length > 0 &&
          h(
            "fieldset",
            {},
            h("legend", {}, title),
            lines.map(([key, field]) => build(key, field)),
          )
        );
      });
      fill(element, groups);
    }
    const fields = fieldsOf(loop, kind());
    for (const [key, { line, input, unit, inForce }] of rows) {
      const text = typeof draft[key] === "number" ? short(draft[key], 6) : (draft[key] ?? "");
      if (!edits.has(key) && input.value !== text) input.value = text;
      const changed = edits.has(key) || draft[key] !== applied[key];
      line.hidden = unused(key);
      line.classList.toggle("changed", changed);
      setText(unit, fields[key][1]);
      setText(inForce, changed ? `in force: ${shownValue(applied[key])}` : "");
    }
  }

  return {
    element,
    show,
    edited: () => edits.size > 0,
    discard: () => edits.clear(),
    /** Hands what was typed to `send`, and gives the whole draft that results. Throws for what is not a number. */
    async save(send) {
      const typed = new Map(edits);
      const fields = fieldsOf(loop);
      const changes = {};
      for (const [key, text] of typed) {
        if (!unused(key)) changes[key] = key === "model.kind" ? text || null : parseNumber(text, fields[key][0]);
      }
      const draft = { ...values.draft, ...changes };
      if (Object.keys(changes).length) await send(changes);
      for (const [key, text] of typed) if (edits.get(key) === text) edits.delete(key);
      show({ ...values, draft });
      return draft;
    },
  };
}
