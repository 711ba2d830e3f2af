// The form for a loop's drafts, made from the server's table of keys.
// What is typed stays in the page until it is saved, and no poll overwrites it.

import { button, fill, h, setText } from "./dom.js";
import { parseNumber, short, withUnit, words } from "./format.js";
import { forget, unsent } from "./unsent.js";

const KIND = "model.kind";
const ALONE = ["Model", "Guard", "Alarms"]; // the groups that can be put in force under the present gains

/** A key's label, help and unit in this loop, under a model of this kind. */
export function field({ units }, { keys }, key, kind) {
  const unit = units[key] ?? "";
  return { ...keys[key], unit: unit && key === "model.gain" && kind === "integrating" ? `${unit} per\u00a0s` : unit };
}

export const shownValue = (value, unit) =>
  value == null ? "not set" : typeof value === "string" ? words(value) : withUnit(short(value, 5), unit);

/** Some keys of a design, as words to go in a sentence. */
export function listed(loop, plant, design) {
  const phrase = ([key, value]) => {
    const { label, unit, fraction } = field(loop, plant, key, design[KIND]);
    if (key === KIND) return words(value).toLowerCase();
    return `${label.toLowerCase()} ${fraction ? `${short(100 * value, 2)}%` : withUnit(short(value, 3), unit)}`;
  };
  return Object.entries(design)
    .filter(([, value]) => value != null)
    .map(phrase)
    .join(", ");
}

/** `onalone(keys)` is called to put one group in force. */
export function designForm(loop, plant, onedit, onalone) {
  const element = h("div.design");
  const [rows, groups] = [new Map(), new Map()];
  const edits = unsent(loop, "design");
  const lags = Object.values(plant.kinds).flat();
  let values;

  function build(key) {
    const { label, help, empty } = plant.keys[key];
    const kinds = ["", ...Object.keys(plant.kinds)].map((value) => h("option", { value }, words(value) || "Not known"));
    const input = key === KIND ? h("select", kinds) : h("input", { autocomplete: "off", placeholder: empty });
    input.ariaLabel = label;
    input.oninput = () => {
      edits[key] = input.value;
      show(values);
      onedit();
    };
    const [unit, inForce] = [h("small"), h("span.in-force")];
    const line = h("label.field", h("span", label, inForce), input, unit, h("span.help", help));
    line.title = help;
    rows.set(key, { line, input, unit, inForce });
    return line;
  }

  function buildGroup(name, keys) {
    const flexibleModel = name === "Model" && loop.controller === "flexible"; // whose gains are made from it
    const alone = ALONE.includes(name) && !flexibleModel && button("Use alone…", () => onalone(keys));
    if (alone) groups.set(Object.assign(alone, { title: "Put only these in force, and keep the gains" }), keys);
    return h("fieldset", h("legend", h("span", name), alone), keys.map(build));
  }

  const differs = (key) => key in edits || values.draft[key] !== values.applied[key];
  const kind = () => edits[KIND] ?? values.draft[KIND];
  const unused = (key) => lags.includes(key) && !(plant.kinds[kind()] ?? lags).includes(key);

  function show(latest) {
    values = latest;
    const { draft, applied } = values;
    if (!rows.size) {
      const keys = Object.keys(plant.keys).filter((key) => key in draft);
      const names = [...new Set(keys.map((key) => plant.keys[key].group))];
      fill(
        element,
        names.map((name) =>
          buildGroup(
            name,
            keys.filter((key) => plant.keys[key].group === name),
          ),
        ),
      );
    }
    groups.forEach((keys, alone) => (alone.style.visibility = keys.some(differs) ? "" : "hidden"));
    for (const [key, { line, input, unit, inForce }] of rows) {
      const text = edits[key] ?? (typeof draft[key] === "number" ? short(draft[key], 5) : (draft[key] ?? ""));
      if (input.value !== text) input.value = text;
      const changed = differs(key);
      line.hidden = unused(key);
      line.classList.toggle("changed", changed);
      setText(unit, field(loop, plant, key, kind()).unit);
      setText(inForce, changed ? `in force: ${shownValue(applied[key])}` : "");
    }
  }

  /** The `changes` among `keys`, and `sent()`, which forgets what was typed for them. Throws for what is no number. */
  function take(keys) {
    const typed = { ...edits };
    function value(key) {
      const about = field(loop, plant, key, kind());
      if (!(key in typed)) return values.draft[key];
      return about.text ? typed[key].trim() || null : parseNumber(typed[key], about.label, about);
    }
    return {
      changes: Object.fromEntries(keys.filter((key) => differs(key) && !unused(key)).map((key) => [key, value(key)])),
      sent: () => keys.forEach((key) => edits[key] === typed[key] && delete edits[key]),
    };
  }

  return {
    element,
    show,
    take,
    changed: () => [...rows.keys()].some(differs),
    discard: () => forget(edits),
    /** Hands what was typed to `send`. */
    async save(send) {
      const { changes, sent } = take(Object.keys(edits).filter((key) => rows.has(key)));
      if (Object.keys(changes).length) await send(changes);
      sent();
    },
  };
}
