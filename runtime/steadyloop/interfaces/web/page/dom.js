// After each event and each poll the page is described anew, and `render` changes only what differs. So a button stays
// put under a finger, and a box keeps its focus. Strings only ever become text nodes, so no name can become markup.

import { sentence } from "./format.js";

class Description {
  constructor(selector, properties, children) {
    this.selector = selector;
    this.properties = properties;
    this.children = children;
  }
}

/** `h("a.tile.wide", {href}, ...children)` describes an element. A child that is falsy is left out.
 *
 * In the optional object, keys with a hyphen are attributes, and `classes` turns further classes on and off.
 * An element is kept while it has the same place among its parent's children, or else the same `key`.
 */
export function h(selector, ...children) {
  const properties = children[0]?.constructor === Object ? children.shift() : {};
  return new Description(selector, properties, children);
}

/** Adds the descriptions, texts and ready elements in `content` to `found`, each under what it is known by. */
function gather(content, place, found) {
  if (Array.isArray(content)) content.forEach((each, index) => gather(each, `${place}.${index}`, found));
  else if (content instanceof Description)
    found.set(`${content.selector} ${Object.keys(content.properties)} ${content.properties.key ?? place}`, content);
  else if (content) found.set(content instanceof Node ? content : `${place} ${content}`, content);
  return found;
}

export function render(parent, content) {
  const before = parent.rendered;
  const nodes = gather(content, "", new Map());
  before?.forEach((node, key) => nodes.has(key) || node.remove());
  let next = parent.firstChild;
  nodes.forEach((wanted, key) => {
    const kept = wanted instanceof Node ? wanted : before?.get(key);
    const node = wanted instanceof Description ? build(wanted, kept) : (kept ?? new Text(wanted));
    nodes.set(key, node);
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  });
  parent.rendered = nodes;
}

/** The element for a description: a new one, or `element` brought up to date. */
export function build(description, element) {
  if (!element) {
    const [tag, ...classes] = description.selector.split(".");
    element = document.createElement(tag);
    if (classes.length) element.className = classes.join(" ");
  }
  if (element.described === description) return element;
  render(element, description.children);
  for (const key in description.properties) {
    const value = description.properties[key];
    if (value === element.described?.properties[key]) continue;
    if (key === "classes") for (const name in value) element.classList.toggle(name, Boolean(value[name]));
    else if (key === "style") for (const name in value) element.style.setProperty(name, value[name] ?? "");
    else if (key.startsWith("on")) element[key] = (event) => void handle(value, event);
    else if (key.includes("-")) element.setAttribute(key, value);
    else if (element[key] !== value) element[key] = value;
  }
  element.described = description;
  return element;
}

/** A handler only changes values, and the page then follows. What it throws is shown as a refusal. */
async function handle(handler, event) {
  if (event.type === "submit") event.preventDefault();
  redraw(); // which waits until the handler has ended, or itself waits
  try {
    await handler(event);
  } catch (error) {
    toast("refused", error.message);
    if (error.constructor !== Error) reportError(error); // a fault of the page
  }
  redraw();
}

let coming = null;

/** Sends the event `redraw` once the running code has ended, however often that asks. It can be awaited. */
export const redraw = () =>
  (coming ??= Promise.resolve().then(() => {
    coming = null;
    dispatchEvent(new Event("redraw"));
  }));

export const button = (label, onclick, properties) => h("button", { type: "button", onclick, ...properties }, label);

/** The properties of a control that is off while there is a `reason`, which it gives as its tip. */
export const off = (reason) => ({ disabled: Boolean(reason), title: reason || "" });

/** A row of buttons, of which one is `picked`. An option is a value and its text. */
export function choice(label, options, picked, onpick) {
  const buttons = options.map(([value, text]) => button(text, () => onpick(value), { ariaPressed: value === picked }));
  return h("div.choice", { role: "group", ariaLabel: label }, buttons);
}

/** An element of the kind `selector` around each of the `contents`. */
export const wrapped = (selector, contents) => contents.map((content) => h(selector, content));

export const row = (...cells) => h("tr", wrapped("td", cells));

export const table = (headings, rows) => h("table", h("thead", h("tr", wrapped("th", headings))), h("tbody", rows));

/** A message. `kind` is `good`, `caution` or `refused`, and each has its own sign as well as its colour. */
export const notice = (kind, ...content) =>
  h(`div.notice.${kind}`, { role: kind === "refused" ? "alert" : "status" }, h("div", ...content));

let toastTimer;

export function toast(kind, text) {
  const element = document.getElementById("toast");
  render(element, notice(kind, sentence(text)));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => render(element), kind === "good" ? 3000 : 8000);
}

/** Keeps what has only just come from taking a press that was meant for what was there before. As in style.css. */
export const settle = (element) =>
  element.animate({ pointerEvents: ["none", "none"] }, { delay: 700, fill: "backwards" });

export const loopAddress = (name, tab) => `#loop?${new URLSearchParams(given({ name, tab }))}`;

export const loopLink = (name) => h("a", { href: loopAddress(name) }, name);

export const tabLink = (loop, tab, text) => h("a", { href: loopAddress(loop.name, tab) }, text);

/** The `page` that the address names, and its parameters. */
export function address() {
  const [page, query] = location.hash.slice(1).split("?");
  return { ...Object.fromEntries(new URLSearchParams(query)), page };
}

/** The entries of a query that are not empty. */
export const given = (query) => Object.entries(query).filter(([, value]) => value);

/** A view's filters are in the address, so that Back and a refresh find them again. */
export function keepInAddress(filters) {
  const { page, ...query } = { ...address(), ...filters };
  history.replaceState(null, "", `#${page}?${new URLSearchParams(given(query))}`);
}

/** A box that searches among the loops, and the test of whether it finds a loop. */
export function loopSearch() {
  const { find: value = "" } = address();
  const oninput = ({ target }) => keepInAddress({ find: target.value });
  return [
    h("input", { type: "search", placeholder: "Find a loop", ariaLabel: "Find a loop", value, oninput }),
    (loop) => `${loop.name} ${loop.description}`.toLowerCase().includes(value.trim().toLowerCase()),
  ];
}
