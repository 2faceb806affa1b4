// The linksets: their list, and one in full.

import { call, may, poll } from "./api.js";
import { adding, changing, entry, inputs } from "./change.js";
import { badge, column, compact, facts, faultsFirst, h, line, named, panel, searchBox, searched, table } from "./dom.js";
import { dropTable } from "./drops.js";
import { SETTINGS as OF_LINK, actions } from "./links.js";
import { routeTable } from "./routes.js";

/** @typedef {import("./api.js").Row} Row */

/** @type {import("./change.js").Setting[]} */
const SETTINGS = [
  ["Adjacent point code", "adjacent", "text", "0-0-3"],
  ["Routing context", "routing_context", "plain"],
  ["Traffic mode", "traffic_mode", "text", "loadshare"],
  ["Network, if several", "network", "text"],
  ["Most MSUs a second", "max_rate", "plain"],
  ["Description", "description", "text"],
];

/** Only the serial number of a second that has yet to come asks for no rates. */
const NO_SECONDS = { after: Number.MAX_SAFE_INTEGER };

/**
 * With its rates, and `degraded` if it is up and has a link that is neither in service nor a standby.
 * @type {(linkset: Row) => Row}
 */
export function summed(linkset) {
  /** @type {Row[]} */
  const all = linkset.links;
  const up = all.filter((link) => ["active", "available", "inactive"].includes(link.state)).length;
  const [received, sent] = ["received", "sent"].map((side) => all.reduce((sum, link) => sum + link[side], 0));
  return { ...linkset, received, sent, up: `${up} of ${all.length}`, state: linkset.state === "up" && up < all.length ? "degraded" : linkset.state };
}

/** @type {(name: string) => import("./dom.js").Page} */
function detail(name) {
  const about = h("div");
  const members = table(
    [["Link", (row) => named("links", row.name)], ["State", (row) => badge(row.state)], ["In/s", "received"], ["Out/s", "sent"], ["", actions]],
    "It has none.",
  );
  const [routes, drops] = [routeTable(), dropTable("It has had none.")];
  /** @param {number} count */
  const tick = async (count) => {
    const found = (await poll("overview", NO_SECONDS)).linksets.find((/** @type {Row} */ one) => one.name === name);
    if (!found) return about.replaceChildren("No linkset has this name.");
    const own = summed(found);
    about.replaceChildren(facts([
      ["State", badge(own.state)],
      ["Description", own.description],
      ["Network", own.network],
      ["Point codes", `${own.local} to ${own.adjacent}`],
      ["MSUs a second", `${compact(own.received)} in, ${compact(own.sent)} out`],
    ]));
    members.show(faultsFirst(own.links));
    if (may("drops")) drops.show(await poll("drops", { linkset: name }));
    if (may("routes") && count % 5 === 0) routes.show(faultsFirst((await poll("routes")).filter((/** @type {Row} */ route) => route.via === name)));
  };
  // A link that is in no other linkset goes with it.
  const along = async () => {
    /** @type {Row[][]} */
    const [links, entries] = await Promise.all([call("GET", "links"), call("GET", "config/entries", { kind: "link" })]);
    const own = links.filter((link) => String(link.linksets) === name).map((link) => link.name);
    return entries.filter((one) => own.includes(one.settings.name)).map((one) => `remove ${one.key}`);
  };
  const nodes = [
    column(7, panel(`Linkset ${name}`, 12, about), panel("Links", 12, members.node), may("drops") && panel("Drops", 12, drops.node), changing("linkset", SETTINGS, (own) => own.name === name, along)),
    panel("Routes through it", 5, routes.node),
  ];
  return { nodes, tick };
}

/** @type {(given: URLSearchParams) => import("./dom.js").Page} */
export function linksets(given) {
  const name = given.get("name");
  if (name) return detail(name);
  const list = table(
    [["Linkset", (row) => named("linksets", row.name)], ["State", (row) => badge(row.state)], ["Links up", (row) => h("span", { class: "whole" }, row.up)], ["Network", "network"],
      ["Adjacent", (row) => h("span", { class: "whole" }, row.adjacent)], ["In/s", "received"], ["Out/s", "sent"], ["Description", line("description")]],
    "No linkset fits.",
  );
  const box = searchBox("Name, state or point code");
  const show = searched(list, box);
  /** @type {import("./change.js").Setting} */
  const called = ["Name", "name", "text"];
  /** @param {Row} own */
  const edits = (own) => [
    `add linkset ${entry([called, ...SETTINGS], own)}`,
    `add link ${entry([called, ...OF_LINK, ["", "linkset", "text"]], { ...own, name: `${own.name}-1`, linkset: own.name })}`,
  ];
  const add = adding("Add a linkset, with its first link", edits, ...inputs([called, ...SETTINGS, ...OF_LINK]));
  const tick = async () => show(faultsFirst((await poll("overview", NO_SECONDS)).linksets.map(summed)));
  return { nodes: [panel("Linksets", 8, h("div", { class: "row" }, box), list.node), column(4, add)], tick };
}
