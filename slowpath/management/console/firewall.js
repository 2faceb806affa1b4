// The rules' hits, and the last violations with their decoded messages.

import { may, poll } from "./api.js";
import { badge, column, h, line, matching, panel, table, when, whole } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @type {[string, RegExp][]} A field is in the first layer that its name fits. */
const LAYERS = [
  ["MTP", /^(from|side|ni|si|[od]pc|priority|opc_owner)$/],
  ["SCCP", /^(called|calling|sccp|scmg)/],
  ["The user part", /^(?!new_|to$)/],
  ["As it would go on", /^/],
];

/** @param {Row} fields Those of one component. */
export function layers(fields) {
  return LAYERS.flatMap(([title], at) => {
    const names = Object.keys(fields).filter((name) => LAYERS.findIndex(([, own]) => own.test(name)) === at);
    const pairs = names.flatMap((name) => [h("dt", {}, name), h("dd", {}, String(fields[name]))]);
    return names.length ? [h("h3", {}, title), h("dl", {}, ...pairs)] : [];
  });
}

/**
 * With what an operator looks for first in front.
 * @param {Row} report
 */
function brief(report) {
  const { map_operation: map, cap_operation: cap, calling, called } = report.fields[0] || {};
  return { ...report, brief: (map || cap) && calling && called ? `${map || cap}: ${calling} → ${called}` : report.summary };
}

/** @returns {import("./dom.js").Page} */
export function firewall() {
  const decoded = h("div", {}, h("p", { class: "dim" }, "Choose a violation."));
  /** @param {Row} report */
  const decode = (report) => {
    const components = report.fields.flatMap(layers);
    const about = `${report.time.slice(0, 23).replace("T", " ")}, on link ${report.link || "–"}, by rule ${report.rule}`;
    const explain = may("explain") && h("a", { class: "toned info", href: `#explain?${new URLSearchParams({ from: report.linkset, hex: report.message })}` }, "Explain it");
    decoded.replaceChildren(h("p", {}, about, " ", explain), ...components, h("h3", {}, "Its octets"), h("pre", { class: "dim" }, report.message));
  };
  const rules = table([["Rule", "name"], ["Mode", (row) => badge(row.mode)], ["Action", (row) => badge(row.action)], ["Hits", "hits"]], "No rule fits.");
  const violations = table(
    [["Time", when("time")], ["Linkset", whole("linkset")], ["Rule", whole("rule")], ["Verdict", (row) => badge(row.test ? "test" : row.verdict)], ["Message", line("brief")]],
    "There has been none.",
    decode,
  );
  const search = h("input", { type: "search", placeholder: "Search", "aria-label": "Search" });
  /** @type {Row[]} */
  let all = [];
  search.addEventListener("input", () => rules.show(matching(all, search.value)));
  /** @param {number} count */
  const tick = async (count) => {
    if (count % (all.length > 1000 ? 30 : 2) === 0) {
      all = (await poll("rules")).sort((/** @type {Row} */ a, /** @type {Row} */ b) => b.hits - a.hits);
      rules.show(matching(all, search.value));
    }
    // The list is not refreshed while the pointer is over it.
    if (may("violations") && count % 2 === 0 && !(count && violations.node.matches(":hover"))) violations.show((await poll("violations")).map(brief));
  };
  const hits = panel("Rules, by their hits", 12, h("div", { class: "row" }, search), rules.node);
  const nodes = may("violations") ? [column(8, hits, panel("The last violations", 12, violations.node)), panel("The message", 4, decoded)] : [hits];
  return { nodes, tick };
}
