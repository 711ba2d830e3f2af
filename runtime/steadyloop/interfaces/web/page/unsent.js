// What has been typed and not yet sent. It outlives its form, and a refresh of the page.

import { h } from "./dom.js";
import { parseNumber } from "./format.js";

const KEY = "unsent";
let forms = {};
try {
  forms = JSON.parse(sessionStorage.getItem(KEY)) ?? {};
  addEventListener("pagehide", () => sessionStorage.setItem(KEY, JSON.stringify(forms)));
} catch {
  // A panel's browser may allow no storage.
}

/** The texts of one of a loop's forms, by field. The form adds to them, and deletes what it has sent. */
export const unsent = (loop, form) => (forms[`${form} ${loop.name}`] ??= {});

/** A box for a number, whose text stays in `texts`. `read()` gives the number, and throws for what is none. */
export function numberField(texts, label, unit, properties) {
  const input = h("input", { autocomplete: "off", "aria-label": label, ...properties });
  input.value = texts[label] ?? input.value;
  input.oninput = () => (texts[label] = input.value);
  const read = () => parseNumber(input.value, label, { unit });
  return Object.assign(h("label.stacked", unit ? `${label} (${unit})` : label, input), { read });
}

export const forget = (texts) => Object.keys(texts).forEach((key) => delete texts[key]);
