// The global title translations: their search, and a form for one.

import { call, may } from "./api.js";
import { proposal } from "./change.js";
import { button, column, facts, field, form, h, line, panel, searchBox, table, values, whole } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

const MOST = 200;

/** @returns {import("./dom.js").Page} */
export function translations() {
  const [box, more, about] = [searchBox("A number, a prefix or a point code"), h("div", { class: "dim" }), h("div")];
  const { node, propose } = proposal(() => load());
  const fields = [
    field("Prefix", "prefix", { required: "" }),
    field("Point code", "point_code", { required: "" }),
    field("SSN", "ssn", { placeholder: "hlr" }),
    field("Route on", "route_on", { placeholder: "gt" }),
    field("In file, or entry", "at"),
    field("Network, if new and several", "network"),
  ];
  const own = form("Show the difference", (given) => propose("translations/set", given), ...fields);
  if (may("translation remove")) own.append(button("Remove", () => propose("translations/remove", { prefix: values(own).prefix, at: values(own).at })));
  /** @param {Row} row */
  const pick = (row) => {
    const given = /** @type {Row} */ ({ prefix: row.prefix, point_code: row.to[0].split(" ")[0], at: row.at });
    own.querySelectorAll("input").forEach((input) => (input.value = given[input.name] || ""));
    node.replaceChildren();
    about.replaceChildren(facts([["Prefix", row.range_end ? `${row.prefix} to ${row.range_end}` : row.prefix], ["To", row.to.join("; ")], ["Settings", row.settings], ["Written at", row.at]]));
  };
  const list = table([["Prefix", "prefix"], ["To", (row) => h("span", { class: "whole" }, row.to.join("; "))], ["Range end", "range_end"], ["Written at", whole("at")], ["Settings", line("settings")]], "No translation fits.", pick);
  // A search reads whole tables, so only one is under way.
  let [isBusy, shown] = [false, ""];
  const load = async () => {
    if (isBusy) return;
    [isBusy, shown] = [true, box.value];
    const rows = await call("GET", "translations", { search: shown, limit: MOST + 1 }).catch((error) => void (more.textContent = error.message));
    isBusy = false;
    if (rows) more.textContent = rows.length > MOST ? `The first ${MOST}. Search to narrow them.` : "";
    list.show((rows || []).slice(0, MOST));
    if (shown !== box.value) await load();
  };
  box.addEventListener("input", load);
  load();
  return { nodes: [panel("Global title translations", 8, h("div", { class: "row" }, box), list.node, more), column(4, panel("One translation", 12, about, h("p"), may("translation set") && own, node))] };
}
