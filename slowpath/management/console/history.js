// Reports from the history: measurements, traffic and accounts.

import { call, may, save } from "./api.js";
import { TONES, draw, drawBars } from "./chart.js";
import { button, choice, field, form, h, panel, table, values, when } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

const SPANS = ["5m", "15m", "30m", "day", "week", "month"];

/**
 * Each is a command: its fields, its columns, what tells its lines apart, and what they show.
 * @type {Record<string, { fields: () => HTMLElement[], columns: string[], line: string[], value: string }>}
 */
const REPORTS = {
  measurements: {
    fields: () => [
      choice("Span", "span", SPANS), choice("Of", "object", ["linkset", "link", "worker", "node", "sccp", "destination", "subsystem"]),
      field("Only this one", "subject"), field("Measurements", "names", { value: "msus_received,msus_sent,availability", size: 34 }),
    ],
    columns: ["subject", "name", "value"], line: ["subject", "name"], value: "value",
  },
  traffic: {
    fields: () => [choice("Span", "span", SPANS), field("By", "by", { value: "opc,dpc,si" }), field("OPCs", "opc"), field("DPCs", "dpc"), field("SIs", "si")],
    columns: ["network", "direction", "opc", "dpc", "si", "msus", "octets"], line: ["direction", "opc", "dpc", "si"], value: "msus",
  },
  accounting: {
    fields: () => [choice("Span", "span", SPANS.slice(3)), field("Account", "account"), field("By", "by", { value: "class" })],
    columns: ["account", "layer", "direction", "class", "link", "opc", "dpc", "si", "rule", "msus", "octets", "operations"],
    line: ["account", "layer", "direction", "class"], value: "msus",
  },
};

/**
 * The largest lines of a report.
 * @type {(place: HTMLElement, all: Row[], line: string[], value: string) => void}
 */
function plot(place, all, line, value) {
  // On the scale of counts, a percentage would look like nothing.
  const counts = all.filter((row) => !["availability", "occupancy"].includes(row.name));
  const rows = counts.length ? counts : all;
  const starts = [...new Set(rows.map((row) => row.start))];
  /** @type {Map<string, number[]>} */
  const lines = new Map();
  for (const row of rows) {
    const name = line.map((key) => row[key]).filter((part) => part !== null).join(" ");
    const sums = lines.get(name) || starts.map(() => 0);
    sums[starts.indexOf(row.start)] += row[value];
    lines.set(name, sums);
  }
  const largest = [...lines].sort(([, a], [, b]) => Math.max(...b) - Math.max(...a)).slice(0, TONES.length);
  const series = largest.map(([name, values], at) => ({ name, values, tone: TONES[at] }));
  if (starts.length > 1) draw(place, 200, starts.map(Date.parse), series);
  else drawBars(place, series);
}

/** @type {(given: URLSearchParams) => import("./dom.js").Page} */
export function history(given) {
  const names = Object.keys(REPORTS).filter(may);
  const name = names.find((own) => own === given.get("report")) || names[0];
  const { fields, columns, line, value } = REPORTS[name];
  const [chart, list] = [h("div"), h("div")];
  /** @param {Row} asked */
  const show = async (asked) => {
    /** @type {Row[]} */
    const rows = await call("GET", name, asked);
    const used = columns.filter((key) => rows.some((row) => row[key] !== null));
    const own = table([["Start, UTC", when("start")], ...used.map((key) => /** @type {[string, string]} */ ([key, key]))], "Nothing has been counted in this time.");
    plot(chart, rows, line, value);
    own.show(rows.reverse());
    list.replaceChildren(own.node);
  };
  const own = form("Show", show, ...fields(), field("From", "from", { value: name === "accounting" ? "31d" : "6h" }), field("To", "to"));
  own.append(button("Save as CSV", () => save(`${name}.csv`, name, { ...values(own), format: "csv" })));
  setTimeout(() => own.requestSubmit());
  const tabs = names.map((other) => h("a", { href: `#history?report=${other}`, ...(other === name ? { "aria-current": "page" } : {}) }, other));
  return { nodes: [panel("Report", 12, h("nav", { class: "row" }, ...tabs), own, chart), panel("Its rows", 12, list)] };
}
