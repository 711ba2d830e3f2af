// The form for a loop's drafts, made from the server's table of keys.
// What is typed stays in the page until it is saved, and no poll overwrites it.

import { button, h } from "./dom.js";
import { parseNumber, short, withUnit, words } from "./format.js";
import { may, state } from "./server.js";
import { unsent } from "./unsent.js";

const KIND = "model.kind";
const ALONE = ["Model", "Guard", "Alarms"]; // the groups that can be put in force under the present gains

/** A key's label, help and unit in a loop with these `units`, under a model of this kind. */
export function field(units, key, kind) {
  const unit = units[key] ?? "";
  const perSecond = unit && key === "model.gain" && kind === "integrating";
  return { ...state.plant.keys[key], unit: perSecond ? `${unit} per\u00a0s` : unit };
}

export const shownValue = (value, unit) =>
  value == null ? "not set" : typeof value === "string" ? words(value) : withUnit(short(value, 5), unit);

/** Some keys of a design, as words to go in a sentence. */
export function listed(units, design) {
  const phrase = ([key, value]) => {
    const { label, unit, fraction } = field(units, key, design[KIND]);
    if (key === KIND) return words(value).toLowerCase();
    return `${label.toLowerCase()} ${fraction ? `${short(100 * value, 2)}%` : withUnit(short(value, 3), unit)}`;
  };
  return Object.entries(design)
    .filter(([, value]) => value != null)
    .map(phrase)
    .join(", ");
}

/** A loop's drafts, with what has been typed over them. */
export function drafts(loop, { draft, applied, units }) {
  const [edits, { keys: known, kinds }] = [unsent(loop, "design"), state.plant];
  const keys = Object.keys(known).filter((key) => key in units);
  const [kind, lags] = [edits[KIND] ?? draft[KIND], Object.values(kinds).flat()];
  const differs = (key) => key in edits || draft[key] !== applied[key];
  const options = ["", ...Object.keys(kinds)].map((value) => h("option", { value }, words(value) || "Not known"));
  const used = (key) => !lags.includes(key) || (kinds[kind] ?? lags).includes(key);

  function line(key) {
    const { label, help, empty, unit } = field(units, key, kind);
    const value = edits[key] ?? (typeof draft[key] === "number" ? short(draft[key], 5) : (draft[key] ?? ""));
    const box = { ariaLabel: label, value, oninput: ({ target }) => (edits[key] = target.value) };
    return h(
      "label.field",
      { key, title: help, classes: { changed: differs(key) } },
      h("span", label, differs(key) && h("span.in-force", `in force: ${shownValue(applied[key])}`)),
      key === KIND ? h("select", box, options) : h("input", { ...box, autocomplete: "off", placeholder: empty }),
      h("small", unit),
      h("span.help", help),
    );
  }

  function group(name, onalone) {
    const its = keys.filter((key) => known[key].group === name);
    const flexibleModel = name === "Model" && loop.controller === "flexible"; // whose gains are made from it
    const [title, visibility] = ["Put only these in force, and keep the gains", its.some(differs) ? "" : "hidden"];
    const alone = button("Use alone…", () => onalone(its), { title, style: { visibility } });
    const legend = h("legend", h("span", name), ALONE.includes(name) && !flexibleModel && alone);
    return h("fieldset", { disabled: !may("engineer") }, legend, its.filter(used).map(line));
  }

  /** The `changes` among `some` keys, and `sent()`, which forgets what was typed for them. Throws for a bad number. */
  function take(some) {
    const typed = { ...edits };
    function value(key) {
      const about = field(units, key, kind);
      if (!(key in typed)) return draft[key];
      return about.text ? typed[key].trim() || null : parseNumber(typed[key], about.label, about);
    }
    return {
      changes: Object.fromEntries(some.filter((key) => differs(key) && used(key)).map((key) => [key, value(key)])),
      sent: () => some.forEach((key) => edits[key] === typed[key] && delete edits[key]),
    };
  }

  const groups = [...new Set(keys.map((key) => known[key].group))];
  return {
    /** `onalone(keys)` is called to put one group in force. */
    form: (onalone) => groups.map((name) => group(name, onalone)),
    keys,
    typed: keys.filter((key) => key in edits),
    changed: keys.some(differs),
    take,
  };
}
