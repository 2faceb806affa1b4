// Routes and subsystems, and the routing verification test.

import { call, may, poll } from "./api.js";
import { badge, column, field, form, h, matching, panel, table } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @returns {import("./dom.js").Page} */
export function routes() {
  const list = table(
    [["Network", "network"], ["Destination", "destination"], ["Via", "via"], ["Priority", "priority"], ["State", (row) => badge(row.state)], ["In use", "in_use"], ["Origin", "origin"]],
    "No route fits.",
  );
  const subsystems = table([["Network", "network"], ["Point", "point_code"], ["SSN", "ssn"], ["State", (row) => badge(row.state)]], "There is none.");
  const traces = table([["Result", (row) => badge(row.result)], ["Reported by", "reported_by"], ["Route", "point_codes"]], "No route was followed.");
  const [search, verdict] = [h("input", { type: "search", placeholder: "Search", "aria-label": "Search" }), h("div")];
  /** @type {Row[]} */
  let all = [];
  search.addEventListener("input", () => list.show(matching(all, search.value)));
  /** @param {Row} given */
  const verify = async (given) => {
    verdict.replaceChildren("Waiting for the answers…");
    const test = await call("POST", "mrvt", given).finally(() => verdict.replaceChildren());
    verdict.replaceChildren(badge(test.result), ` ${test.failures.join(", ")}`);
    traces.show(test.routes);
  };
  /** @param {number} count */
  const tick = async (count) => {
    if (count % 5) return;
    all = await poll("routes");
    list.show(matching(all, search.value));
    if (may("subsystems")) subsystems.show(await poll("subsystems"));
  };
  const test = form("Verify", verify, field("Destination", "destination", { required: "" }), field("Network, if several", "network"));
  const nodes = [
    panel("Routes", 7, h("div", { class: "row" }, search), list.node),
    column(5, may("mrvt") && panel("Routing verification", 12, test, verdict, traces.node), panel("Subsystems", 12, subsystems.node)),
  ];
  return { nodes, tick };
}
