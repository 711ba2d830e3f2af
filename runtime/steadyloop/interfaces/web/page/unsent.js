// What has been typed and not yet sent. It outlives its form, and a refresh of the page.

import { h } from "./dom.js";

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

export const keptInput = (texts, key, properties) =>
  h("input", {
    autocomplete: "off",
    value: texts[key] ?? "",
    oninput: ({ target }) => (texts[key] = target.value),
    ...properties,
  });

export const forget = (texts) => Object.keys(texts).forEach((key) => delete texts[key]);
