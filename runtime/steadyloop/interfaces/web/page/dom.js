// Elements are built here and nowhere else. Strings only ever become text nodes, so no name can become markup.

/** `h("a.tile.wide", {href}, ...children)`. In the optional object, keys with a hyphen are attributes. */
export function h(selector, ...children) {
  const properties = children[0]?.constructor === Object ? children.shift() : {};
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  for (const [key, value] of Object.entries(properties)) {
    if (key.includes("-")) element.setAttribute(key, value);
    else element[key] = value;
  }
  return fill(element, ...children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

export const button = (label, onclick, properties = {}) =>
  h("button", { type: "button", onclick, ...properties }, label);

/** A button is off while there is a `reason`, which it gives as its tip. */
export const offer = (element, reason) => Object.assign(element, { disabled: Boolean(reason), title: reason || "" });

const SETTLING = 700; // ms: longer than a double click, and than a hand takes to stop
let lastPress = null;
addEventListener("click", (event) => (lastPress = event), true);

/** Keeps controls that have only just come from taking a press that was meant for what was there before. */
export function settle(elements) {
  for (const element of elements) element.animate({ pointerEvents: ["none", "none"] }, SETTLING);
}

export function underLastPress(element) {
  const [{ left, right, top, bottom }, { x, y }] = [element.getBoundingClientRect(), lastPress ?? {}];
  return left <= x && x <= right && top <= y && y <= bottom;
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const shown = new WeakMap();

/** Fills `element` from `build()` only when `state` has changed, so that a button stays put under a finger. */
export function refill(element, state, build) {
  const key = JSON.stringify(state);
  if (shown.get(element) === key) return;
  shown.set(element, key);
  fill(element, build());
}

/** A row of buttons, of which `select(value)` marks one. */
export function choice(label, options, onpick) {
  const buttons = new Map(options.map(([value, text]) => [value, button(text, () => onpick(value))]));
  return {
    element: h("div.choice", { role: "group", "aria-label": label }, [...buttons.values()]),
    buttons,
    select: (picked) => buttons.forEach((each, value) => each.setAttribute("aria-pressed", value === picked)),
  };
}

const cells = (tag, contents) =>
  h(
    "tr",
    contents.map((content) => h(tag, content)),
  );

export const table = (headings, rows) => h("table", h("thead", cells("th", headings)), h("tbody", rows));

export const row = (...contents) => cells("td", contents);

/** A message. `kind` is `good`, `caution` or `refused`, and each has its own sign as well as its colour. */
export const notice = (kind, ...content) =>
  h(`div.notice.${kind}`, { role: kind === "refused" ? "alert" : "status" }, h("div", ...content));

export const loopAddress = (name, tab) => `#loop?${new URLSearchParams({ name, ...(tab && { tab }) })}`;

export const loopLink = (name) => h("a", { href: loopAddress(name) }, name);

/** Keeps a view's filters in the address, so that Back and a refresh find them again. An empty one is left out. */
export function keepInAddress(filters) {
  const [page, query] = location.hash.split("?");
  const all = Object.entries({ ...Object.fromEntries(new URLSearchParams(query)), ...filters });
  history.replaceState(null, "", `${page || "#"}?${new URLSearchParams(all.filter(([, value]) => value))}`);
}

export function searchBox(onsearch) {
  const input = h("input", { type: "search", placeholder: "Find a loop", "aria-label": "Find a loop" });
  input.oninput = () => {
    keepInAddress({ find: input.value });
    onsearch();
  };
  const finds = (loop) => `${loop.name} ${loop.description}`.toLowerCase().includes(input.value.trim().toLowerCase());
  return Object.assign(input, { finds });
}
