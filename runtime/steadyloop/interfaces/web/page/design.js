// The form for a loop's drafts, made from the server's table of keys.
// What is typed stays in the page until it is saved, and no poll overwrites it.

import { fill, h, setText } from "./dom.js";
import { parseNumber, short, withUnit, words } from "./format.js";
import { forget, unsent } from "./unsent.js";

const KIND = "model.kind";

/** A key's label, help and unit in this loop, under a model of this kind. */
export function field({ keys }, { units }, key, kind) {
  const unit = units[key] ?? "";
  return { ...keys[key], unit: unit && key === "model.gain" && kind === "integrating" ? `${unit} per\u00a0s` : unit };
}

export const shownValue = (value, unit) =>
  value == null ? "not set" : typeof value === "string" ? words(value) : withUnit(short(value, 5), unit);

/** Some keys of a design, as words to go in a sentence. */
export function listed(plant, values, design) {
  const phrase = ([key, value]) => {
    const { label, unit, fraction } = field(plant, values, key, design[KIND]);
    if (key === KIND) return words(value).toLowerCase();
    return `${label.toLowerCase()} ${fraction ? `${short(100 * value, 2)}%` : withUnit(short(value, 3), unit)}`;
  };
  return Object.entries(design)
    .filter(([, value]) => value != null)
    .map(phrase)
    .join(", ");
}

export function designForm(loop, plant, onedit) {
  const element = h("div.design");
  const rows = new Map();
  const edits = unsent(loop, "design");
  const lags = Object.values(plant.kinds).flat();
  let values;

  function build(key) {
    const { label, help, empty } = plant.keys[key];
    const kinds = ["", ...Object.keys(plant.kinds)].map((value) => h("option", { value }, words(value) || "Not known"));
    const input = key === KIND ? h("select", {}, kinds) : h("input", { autocomplete: "off", placeholder: empty });
    input.ariaLabel = label;
    input.oninput = () => {
      edits[key] = input.value;
      show(values);
      onedit();
    };
    const [unit, inForce] = [h("small"), h("span.in-force")];
    const line = h("label.field", {}, h("span", {}, label, inForce), input, unit, h("span.help", {}, help));
    line.title = help;
    rows.set(key, { line, input, unit, inForce });
    return line;
  }

  function buildGroups(keys) {
    const groups = new Set(keys.map((key) => plant.keys[key].group));
    const lines = (group) => keys.filter((key) => plant.keys[key].group === group).map(build);
    return [...groups].map((group) => h("fieldset", {}, h("legend", {}, group), lines(group)));
  }

  const kind = () => edits[KIND] ?? values.draft[KIND];
  const unused = (key) => lags.includes(key) && !(plant.kinds[kind()] ?? lags).includes(key);

  function show(latest) {
    values = latest;
    const { draft, applied } = values;
    const keys = Object.keys(plant.keys).filter((key) => key in draft);
    if (keys.length !== rows.size || !keys.every((key) => rows.has(key))) {
      rows.clear();
      fill(element, buildGroups(keys));
    }
    for (const [key, { line, input, unit, inForce }] of rows) {
      const text = edits[key] ?? (typeof draft[key] === "number" ? short(draft[key], 5) : (draft[key] ?? ""));
      if (input.value !== text) input.value = text;
      const changed = key in edits || draft[key] !== applied[key];
      line.hidden = unused(key);
      line.classList.toggle("changed", changed);
      setText(unit, field(plant, values, key, kind()).unit);
      setText(inForce, changed ? `in force: ${shownValue(applied[key])}` : "");
    }
  }

  return {
    element,
    show,
    edited: () => Object.keys(edits).length > 0,
    discard: () => forget(edits),
    /** Hands what was typed to `send`. Throws for what is not a number. */
    async save(send) {
      const typed = Object.entries(edits);
      const changes = {};
      for (const [key, text] of typed) {
        const about = field(plant, values, key, kind());
        if (!unused(key)) changes[key] = about.text ? text.trim() || null : parseNumber(text, about.label, about);
      }
      if (Object.keys(changes).length) await send(changes);
      for (const [key, text] of typed) if (edits[key] === text) delete edits[key];
      show({ ...values, draft: { ...values.draft, ...changes } });
    },
  };
}
