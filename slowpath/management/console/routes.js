// Routes and subsystems, and the routing verification test.

import { call, may, poll } from "./api.js";
import { adding, changing, entry, inputs } from "./change.js";
import { address, badge, column, faultsFirst, field, form, h, named, panel, searchBox, searched, table } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @type {import("./change.js").Setting[]} */
const SETTINGS = [["Destination", "destination", "text", "0-1-0"], ["Via", "via", "text"], ["Priority", "priority", "plain", "1"], ["Network, if several", "network", "text"], ["Description", "description", "text"]];

export const routeTable = () =>
  table(
    [["Network", "network"], ["Destination", ({ network, destination }) => h("a", { class: "whole", href: address("routes", { network, destination }) }, destination)],
      ["Via", (row) => named("linksets", row.via)], ["Priority", "priority"], ["State", (row) => badge(row.state)], ["In use", "in_use"], ["Origin", "origin"]],
    "No route fits.",
  );

/** @type {(network: string, destination: string) => import("./dom.js").Page} */
function detail(network, destination) {
  const list = routeTable();
  const change = changing("route", SETTINGS, (own) => own.shown === destination && [undefined, network].includes(own.network));
  const load = async () => list.show((await poll("routes")).filter((/** @type {Row} */ row) => row.network === network && row.destination === destination));
  return { nodes: [column(8, panel(`Routes to ${destination}`, 12, list.node), change)], tick: async (count) => void (count % 2 || (await load())) };
}

/** @type {(given: URLSearchParams) => import("./dom.js").Page} */
export function routes(given) {
  const [network, destination] = [given.get("network"), given.get("destination")];
  if (network && destination) return detail(network, destination);
  const list = routeTable();
  const subsystems = table([["Network", "network"], ["Point", "point_code"], ["SSN", "ssn"], ["State", (row) => badge(row.state)]], "There is none.");
  const traces = table([["Result", (row) => badge(row.result)], ["Reported by", "reported_by"], ["Route", "point_codes"]], "No route was followed.");
  const [search, verdict] = [searchBox("Point code, linkset or state"), h("div")];
  const show = searched(list, search);
  /** @param {Row} asked */
  const verify = async (asked) => {
    verdict.replaceChildren("Waiting for the answers…");
    const test = await call("POST", "mrvt", asked).finally(() => verdict.replaceChildren());
    verdict.replaceChildren(badge(test.result), ` ${test.failures.join(", ")}`);
    traces.show(test.routes);
  };
  /** @param {number} count */
  const tick = async (count) => {
    if (count % 5) return;
    show(faultsFirst(await poll("routes")));
    if (may("subsystems")) subsystems.show(await poll("subsystems"));
  };
  const test = form("Verify", verify, field("Destination", "destination", { required: "" }), field("Network, if several", "network"));
  const add = adding("Add a route", (own) => [`add route ${entry(SETTINGS, own)}`], ...inputs(SETTINGS));
  const nodes = [
    panel("Routes", 7, h("div", { class: "row" }, search), list.node),
    column(5, may("mrvt") && panel("Routing verification", 12, test, verdict, traces.node), add, panel("Subsystems", 12, subsystems.node)),
  ];
  return { nodes, tick };
}
