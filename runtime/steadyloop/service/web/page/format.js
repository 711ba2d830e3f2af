// Numbers, times and names as people read and type them.

export const NO_VALUE = "———";

/** A live value, to about a ten-thousandth of its scale, so that the width stays the same. */
export function reading(value, { range: [low, high] }) {
  if (value == null) return NO_VALUE;
  const decimals = Math.min(Math.max(4 - Math.floor(Math.log10(Math.abs(high - low))), 0), 12);
  return value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "");
}

export const short = (value, digits = 4) => (value == null ? "none" : String(Number(value.toPrecision(digits))));

/** The units of a loop's outputs, which share an axis. */
export const outputUnits = ({ output, auxiliary }) =>
  [...new Set([output, ...Object.values(auxiliary)].map(({ unit }) => unit))].filter(Boolean).join(", ");

/** With its unit, where that is not the primary output's. */
export function auxiliaryName({ output, auxiliary }, side) {
  const { unit } = auxiliary[side];
  return `${words(side)} auxiliary${unit && unit !== output.unit ? ` (${unit})` : ""}`;
}

export const withUnit = (text, unit) => (unit ? `${text} ${unit}` : text);

/** The number that was typed, or null for an empty box. Throws an Error that says what is wrong. */
export function parseNumber(typed, name) {
  const text = typed.normalize("NFKC").trim().replace("−", "-");
  if (!text) return null;
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new Error(`${name}: write ${text.replace(",", "")} or ${text.replace(",", ".")}, as ${text} could be either`);
  }
  const value = Number(text.replace(",", "."));
  if (!/^[+-]?[\d.,]+(e[+-]?\d+)?$/i.test(text) || !Number.isFinite(value)) {
    throw new Error(`${name} must be a number, not “${text}”`);
  }
  return value;
}

const two = (number) => String(number).padStart(2, "0");

export function clock(seconds) {
  const time = new Date(seconds * 1000);
  return [time.getHours(), time.getMinutes(), time.getSeconds()].map(two).join(":");
}

export function stamp(seconds) {
  const time = new Date(seconds * 1000);
  return `${time.getFullYear()}-${two(time.getMonth() + 1)}-${two(time.getDate())} ${clock(seconds)}`;
}

const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** `bad_pv` as `Bad PV`. */
export const words = (key) => capital(key.replaceAll("_", " ").replace(/\bpv\b/, "PV"));

/** The server's phrase as a sentence. One that starts with a key, such as `limits.output`, keeps its spelling. */
export const sentence = (text) => (/^\w*[._]/.test(text) ? text : capital(text)) + (/[.!?]$/.test(text) ? "" : ".");
