// What has been typed and not yet sent. It outlives its form, and a refresh of the page.

import { h } from "./dom.js";
import { parseNumber } from "./format.js";

const KEY = "unsent";
let forms; // read when a form first opens, as the page stands still until the browser answers

function restored() {
  try {
    const kept = JSON.parse(sessionStorage.getItem(KEY)) ?? {};
    addEventListener("pagehide", () => sessionStorage.setItem(KEY, JSON.stringify(kept)));
    return kept;
  } catch {
    return {}; // a panel's browser may allow no storage
  }
}

/** The texts of one of a loop's forms, by field. The form adds to them, and deletes what it has sent. */
export const unsent = (loop, form) => ((forms ??= restored())[`${form} ${loop.name}`] ??= {});

/** A box for a number, whose text stays in `texts`. Until something is typed, it shows `value`. */
export function numberField({ texts, label, unit, value = "", ...properties }) {
  const oninput = ({ target }) => (texts[label] = target.value);
  const box = { autocomplete: "off", "aria-label": label, value: texts[label] ?? value, oninput, ...properties };
  return h("label.stacked", unit ? `${label} (${unit})` : label, h("input", box));
}

/** The number in such a box. Throws for what is none. */
export const typedNumber = ({ texts, label, unit, value = "" }) => parseNumber(texts[label] ?? value, label, { unit });

export const forget = (texts) => Object.keys(texts).forEach((key) => delete texts[key]);
