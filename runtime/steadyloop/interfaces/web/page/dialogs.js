// Confirmations, the entry of a value, and the login. A refusal shows in the dialog that asked.
//
// Nothing that can be pressed moves while a dialog is open: all that changes is in one box, whose size is fixed.

import { button, fill, h, notice, setText, settle, underLastPress } from "./dom.js";
import { inUnits, parseNumber, sentence, short, withUnit } from "./format.js";
import { post, state } from "./server.js";

const LARGE_MOVE = 0.1; // of the span
const UNATTENDED = 120_000; // ms after which a dialog closes, since it hides the plant and its question grows old
const SPARE_ROOM = 84; // px for cautions and a refusal

let toastTimer;

export function toast(kind, text) {
  const element = fill(document.getElementById("toast"), notice(kind, sentence(text)));
  element.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.hidden = true), kind === "good" ? 3000 : 8000);
}

export const refused = (error) => toast("refused", error.message);

/** Closes a question that nobody has answered, and says why. */
export function dismiss(why) {
  const dialog = document.querySelector("dialog[open]:not([aria-busy])");
  dialog?.close();
  if (dialog) toast("caution", `“${dialog.ariaLabel}” was closed, as ${why}. Nothing was sent`);
}

/** Runs `act(shown)` on the operator's word. It gives the message of success, if any, or throws the refusal.
 *
 * `content` holds the inputs. `explain(seen)` says what will happen, and is asked again at each input. `seen` is the
 * open loop's values when the question was put. `about` names those that the answer depends on, which go to the
 * controller as `shown`. If one changes, the dialog says so, the controller refuses, and then the new ones are shown.
 */
export function confirm({ title, content, explain, about = [], keys, verb, act }) {
  const remarks = h("div.remarks");
  const submit = h("button.primary", verb);
  const cancel = button("Cancel", () => dialog.close(), { autofocus: !keys });
  const text = h("div.text", h("h2", title), content, remarks);
  const form = h("form", text, keys, h("div.actions", cancel, submit));
  const dialog = h("dialog", { "aria-label": title }, form);
  let [seen, warned] = [state.live?.loop, false];

  const relied = (values) => Object.fromEntries(about.map((key) => [key, values?.shown[key]]));
  const outdated = () => JSON.stringify(relied(seen)) !== JSON.stringify(relied(state.live?.loop));
  function show(refusal) {
    warned = outdated();
    const news = warned ? notice("caution", "This loop has been changed since this was opened.") : explain?.(seen);
    fill(remarks, refusal && notice("refused", sentence(refusal.message)), news);
  }

  const open = new AbortController();
  addEventListener("live", () => outdated() !== warned && !dialog.ariaBusy && show(), { signal: open.signal });
  const unattended = setTimeout(() => dismiss("it was left open"), UNATTENDED);
  dialog.onclose = () => {
    open.abort();
    clearTimeout(unattended);
    dialog.remove();
  };
  form.oninput = () => show();
  form.onsubmit = async (event) => {
    event.preventDefault();
    dialog.ariaBusy = submit.disabled = true;
    setText(cancel, "Close"); // what has been sent cannot be cancelled
    try {
      const message = await act(relied(seen));
      dialog.close();
      if (message) toast("good", message);
    } catch (error) {
      if (outdated()) settle([submit]);
      seen = state.live?.loop;
      if (dialog.open) show(error);
      else refused(error);
    }
    [dialog.ariaBusy, submit.disabled] = [null, false];
    setText(cancel, "Cancel");
  };

  show();
  document.body.append(dialog);
  dialog.showModal();
  remarks.style.height = `${remarks.offsetHeight + SPARE_ROOM}px`;
  if (underLastPress(submit)) settle([submit]);
}

/** For a touch panel with no keyboard. */
function keypad(input) {
  const edits = {
    "⌫": (text) => text.slice(0, -1),
    "±": (text) => (text.startsWith("-") ? text.slice(1) : `-${text}`),
    C: () => "",
  };
  const press = (key) => {
    input.value = edits[key]?.(input.value) ?? input.value + key;
    input.dispatchEvent(new Event("input", { bubbles: true }));
  };
  return h(
    "div.keypad",
    [..."789456123±0.C⌫"].map((key) => button(key, () => press(key), { tabIndex: -1 })),
  );
}

/** A move in words, which stand out when it is a large one. */
export function move(from, to, scale) {
  const size = Math.abs(to - (from ?? NaN));
  const large = size > LARGE_MOVE * Math.abs(scale.range[1] - scale.range[0]);
  const text = `${large ? "A large move" : "A move"}: ${to < from ? "down" : "up"} by ${inUnits(size, scale)}`;
  return size > 0 && h(large ? "p.large-move" : "p.hint", text);
}

/** Asks for a new value. `present(seen)` is the old one, and `explain(seen, value)` spells out what the new one does. */
export function enterValue({ loop, what, scale, range, proposed = "", about, present, explain, send }) {
  const properties = { autofocus: true, autocomplete: "off", inputMode: "none", "aria-label": `New ${what}` };
  const [from, input] = [h("span"), h("input.large", { ...properties, value: proposed })];
  const allowed = range && h("p.hint", withUnit(`From ${short(range[0], 8)} to ${short(range[1], 8)}`, scale.unit));
  function typed() {
    const value = parseNumber(input.value, `The ${what}`, scale);
    if (value === null) throw new Error(`enter the new ${what}`);
    return value;
  }
  confirm({
    title: `Change the ${what} of ${loop}`,
    content: h("div.entry", from, input, h("span", scale.unit)),
    explain(seen) {
      fill(from, `${inUnits(present(seen), scale)} →`);
      try {
        return explain(seen, typed());
      } catch {
        return allowed; // half-typed: the confirmation says what is wrong
      }
    },
    about,
    keys: keypad(input),
    verb: "Confirm",
    act: (shown) => send(typed(), shown),
  });
}

export function logIn() {
  const name = h("input", { autocomplete: "username", autocapitalize: "none", required: true });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  confirm({
    title: "Log in",
    content: [h("label.stacked", "Name", name), h("label.stacked", "Password", password)],
    verb: "Log in",
    act: async () => {
      const user = await post("api/login", { name: name.value.trim(), password: password.value });
      return `Logged in as ${user.name}, with the role ${user.role}`;
    },
  });
  name.focus();
}
