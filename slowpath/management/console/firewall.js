// The rules' hits, and the last violations with their decoded messages.

import { may, poll } from "./api.js";
import { badge, column, h, matching, panel, table, when } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @returns {import("./dom.js").Page} */
export function firewall() {
  const decoded = h("div", {}, h("p", { class: "dim" }, "Choose a violation."));
  /** @param {Row} report */
  const decode = (report) => {
    const components = report.fields.map((/** @type {Row} */ fields) => {
      const list = table([["Field", "name"], ["Value", "value"]], "Nothing could be read.");
      list.show(Object.entries(fields).map(([name, value]) => ({ name, value: String(value) })));
      return list.node;
    });
    const about = `${report.time}, on link ${report.link || "–"}, by rule ${report.rule}`;
    const explain = may("explain") && h("a", { class: "toned info", href: `#explain?${new URLSearchParams({ from: report.linkset, hex: report.message })}` }, "Explain it");
    decoded.replaceChildren(h("p", {}, about, " ", explain), h("pre", { class: "dim" }, report.message), ...components);
  };
  const rules = table([["Rule", "name"], ["Mode", (row) => badge(row.mode)], ["Action", (row) => badge(row.action)], ["Hits", "hits"]], "No rule fits.");
  const violations = table(
    [["Time", when("time")], ["Linkset", "linkset"], ["Rule", "rule"], ["Verdict", (row) => badge(row.test ? "test" : row.verdict)], ["Message", "summary"]],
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
    // The list stands still under the pointer.
    if (may("violations") && count % 2 === 0 && !(count && violations.node.matches(":hover"))) violations.show(await poll("violations"));
  };
  const hits = panel("Rules, by their hits", 12, h("div", { class: "row" }, search), rules.node);
  const nodes = may("violations") ? [column(8, hits, panel("The last violations", 12, violations.node)), panel("The message", 4, decoded)] : [hits];
  return { nodes, tick };
}
