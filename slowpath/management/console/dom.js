// The parts that pages are made of. All text goes into text nodes, and none is ever parsed as markup.

/** @typedef {import("./api.js").Row} Row */
/** @typedef {Node | string | null | false} Child */
/** @typedef {{ nodes: Node[], tick?: (count: number) => Promise<void> }} Page `tick` is called each second. */
/** @typedef {[string, string | ((row: Row) => Child | Child[])]} Column A heading, and a field or a way to show the row. */

const MOST_ROWS = 500;

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function filled(element, attributes, children) {
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  children.forEach((child) => child && element.append(child));
  return element;
}

/** @type {<T extends keyof HTMLElementTagNameMap>(tag: T, attributes?: Record<string, string | number>, ...children: Child[]) => HTMLElementTagNameMap[T]} */
export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(title: string, width: number, ...children: Child[]) => HTMLElement} */
export const panel = (title, width, ...children) => h("section", { class: `w${width}` }, h("h2", {}, title), ...children);

/** @type {(width: number, ...children: Child[]) => HTMLElement} */
export const column = (width, ...children) => h("div", { class: `column w${width}` }, ...children);

/** @param {number} number */
export const compact = (number) => number.toLocaleString("en", /** @type {Row} */ ({ notation: "compact", maximumSignificantDigits: 3 }));

/** @param {number} microseconds */
export function duration(microseconds) {
  const [size, unit] = microseconds >= 999500 ? [1e6, "s"] : microseconds >= 999.5 ? [1e3, "ms"] : [1, "µs"];
  return `${Number((microseconds / size).toPrecision(3))} ${unit}`;
}

/** @param {number} seconds */
export function age(seconds) {
  const [size, unit] = seconds >= 172800 ? [86400, "d"] : seconds >= 7200 ? [3600, "h"] : seconds >= 120 ? [60, "min"] : [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** @type {(page: string, given: Record<string, string>) => string} */
export const address = (page, given) => `#${page}?${new URLSearchParams(given)}`;

/** @type {(page: string, name: string) => HTMLElement} A name that leads to its detail view. */
export const named = (page, name) => h("a", { class: "whole", href: address(page, { name }) }, name);

/** @type {(all: [string, Child | Child[] | undefined][]) => HTMLElement} Those with no value are left out. */
export const facts = (all) =>
  h("dl", {}, ...all.flatMap(([name, value]) => (value ? [h("dt", {}, name), h("dd", {}, ...[value].flat())] : [])));

/** @type {(field: string) => (row: Row) => Child} */
export const when = (field) => (row) => row[field] && h("time", {}, row[field].slice(0, 19).replace("T", " "));

/** @type {(field: string) => (row: Row) => Child} A name, which is not broken at its hyphens. */
export const whole = (field) => (row) => h("span", { class: "whole" }, row[field]);

/** @type {(field: string) => (row: Row) => Child} As much of a text as the other columns leave room for. */
export const line = (field) => (row) => h("span", { class: "line", title: row[field] }, row[field]);

/** @param {string} state */
export function tone(state) {
  if (["warning", "minor", "major", "critical"].includes(state)) return state;
  if (["up", "active", "available", "allowed", "allow", "on", "ok", "forwarded", "success"].includes(state)) return "good";
  if (["down", "out-of-service", "prohibited", "inaccessible", "discard", "dropped", "locked", "failure"].includes(state)) return "critical";
  return ["inactive", "off", "deactivated", "count", "copy"].includes(state) ? "idle" : "minor";
}

const GRAVITY = ["critical", "major", "minor", "warning", "idle", "good"];

/** @type {(rows: Row[]) => Row[]} By `state`, and otherwise in the order that they had. */
export const faultsFirst = (rows) => [...rows].sort((a, b) => GRAVITY.indexOf(tone(a.state)) - GRAVITY.indexOf(tone(b.state)));

/** @param {string} state */
export const badge = (state) => h("span", { class: `badge ${tone(state)}` }, state);

/**
 * Shows why some work has failed.
 * @type {(place: Element, work: () => Promise<unknown>) => Promise<void>}
 */
async function attempt(place, work) {
  const section = place.closest("section") || place;
  section.querySelectorAll("[role=alert]").forEach((old) => old.remove());
  try {
    await work();
  } catch (error) {
    section.insertBefore(h("pre", { role: "alert" }, error instanceof Error ? error.message : String(error)), section.children[1]);
  }
}

/** @type {(text: string, work: () => Promise<unknown>) => HTMLElement} */
export function button(text, work) {
  const own = h("button", { type: "button" }, text);
  own.addEventListener("click", (event) => {
    event.stopPropagation();
    attempt(own, work);
  });
  return own;
}

/** @type {(label: string, name: string, attributes?: Record<string, string | number>) => HTMLElement} */
export const field = (label, name, attributes = {}) => h("label", {}, label, h("input", { name, size: 14, ...attributes }));

/** @type {(label: string, name: string, values: string[]) => HTMLElement} */
export const choice = (label, name, values) =>
  h("label", {}, label, h("select", { name }, ...values.map((value) => h("option", { value }, value))));

/** @type {(own: HTMLFormElement) => Row} */
export function values(own) {
  /** @type {Row} */
  const all = {};
  new FormData(own).forEach((value, name) => (all[name] = value));
  return all;
}

/** @type {(text: string, work: (given: Row) => Promise<unknown>, ...fields: Child[]) => HTMLFormElement} */
export function form(text, work, ...fields) {
  const own = h("form", {}, ...fields, h("button", { type: "submit" }, text));
  own.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(own, () => work(values(own)));
  });
  return own;
}

/** @type {(value: unknown) => string} */
function text(value) {
  if (typeof value === "number") return value.toLocaleString("en");
  if (Array.isArray(value)) return value.join(", ");
  return value === true ? "yes" : String(value || "");
}

/**
 * A table that is drawn again only when its rows change.
 * @param {Column[]} columns
 * @param {string} none What it says when it has no rows.
 * @param {(row: Row) => void} [pick]
 */
export function table(columns, none, pick) {
  const node = h("div", { class: "scroll" });
  let drawn = "";
  /** @type {(row: Row, how: Column[1]) => Record<string, string>} */
  const side = (row, how) => ({ class: typeof how === "string" && typeof row[how] === "number" ? "number" : "" });
  /** @param {Row} row */
  const drawRow = (row) => {
    const cells = columns.map(([, how]) => h("td", side(row, how), ...[typeof how === "string" ? text(row[how]) : how(row)].flat()));
    const own = h("tr", pick ? { tabindex: 0 } : {}, ...cells);
    if (pick) own.addEventListener("click", () => pick(row));
    if (pick) own.addEventListener("keydown", (event) => event.key === "Enter" && event.target === own && pick(row));
    return own;
  };
  /** @param {Row[]} rows */
  const show = (rows) => {
    const shown = rows.slice(0, MOST_ROWS);
    const before = drawn;
    drawn = JSON.stringify([shown, rows.length]);
    if (drawn === before) return;
    if (!rows.length) return node.replaceChildren(h("p", { class: "dim" }, none));
    const head = h("tr", {}, ...columns.map(([heading, how]) => h("th", side(rows[0], how), heading)));
    const more = rows.length > MOST_ROWS ? `The first ${MOST_ROWS} of ${text(rows.length)}` : "";
    node.replaceChildren(h("table", {}, h("thead", {}, head), h("tbody", {}, ...shown.map(drawRow))), h("div", { class: "dim" }, more));
  };
  return { node, show };
}

/**
 * The rows that have each word in some field.
 * @type {(rows: Row[], wanted: string) => Row[]}
 */
export const matching = (rows, wanted) =>
  rows.filter((row) => {
    const all = Object.values(row).join(" ").toLowerCase();
    return wanted.toLowerCase().split(" ").every((word) => all.includes(word));
  });

/** @type {(placeholder: string) => HTMLInputElement} */
export const searchBox = (placeholder) => h("input", { type: "search", name: "search", size: 28, placeholder, "aria-label": placeholder });

/**
 * A table below a box that narrows it.
 * @param {ReturnType<typeof table>} list
 * @param {HTMLInputElement} box
 * @returns {(rows: Row[]) => void}
 */
export function searched(list, box) {
  /** @type {Row[]} */
  let all = [];
  box.addEventListener("input", () => list.show(matching(all, box.value)));
  return (rows) => list.show(matching((all = rows), box.value));
}
