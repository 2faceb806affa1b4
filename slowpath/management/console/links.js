// The links: their list, and one in full.

import { call, may, poll } from "./api.js";
import { adding, changing, entry, inputs } from "./change.js";
import { age, badge, button, column, compact, duration, facts, faultsFirst, h, line, named, panel, searchBox, searched, table } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @type {import("./change.js").Setting[]} */
export const SETTINGS = [
  ["Protocol", "protocol", "text", "m3ua"],
  ["Our role", "role", "text", "sgp"],
  ["Local addresses", "local", "list", "198.51.100.1:2905"],
  ["Remote addresses", "remote", "list", "198.51.100.2:2905"],
  ["We connect", "connect", "plain", "false"],
  ["SLC", "slc", "plain"],
];

/** @type {import("./change.js").Setting[]} */
const MORE = [["Linkset", "linkset", "list"], ["Enabled", "enabled", "plain", "true"], ["Description", "description", "text"]];

/** @param {Row} link */
export function actions(link) {
  const offered = { available: ["inhibit", "deactivate"], inhibited: ["uninhibit", "deactivate"], deactivated: ["activate"] };
  const own = /** @type {Record<string, string[]>} */ (offered)[link.state] || ["deactivate"];
  const act = async (/** @type {string} */ action) =>
    confirm(`${action} ${link.name}?`) && call("POST", `links/${encodeURIComponent(link.name)}/${action}`);
  return own.filter(may).map((action) => button(action, () => act(action)));
}

/** @type {(name: string) => import("./dom.js").Page} */
function detail(name) {
  const [about, buttons] = [h("div"), h("div", { class: "row" })];
  const linksets = table(
    [["Linkset", (row) => named("linksets", row.linkset)], ["State", (row) => badge(row.state)], ["ASP", "asp_state"], ["Routing context", "routing_context"],
      ["Network", "network"], ["NI", "network_indicator"], ["Our point code", "local_point_code"], ["Adjacent", "adjacent"]],
    "It is in none.",
  );
  const paths = table([["To", "remote"], ["From", "local"], ["State", (row) => badge(row.state)], ["MTU", "mtu"]], "It has none.");
  const events = table([["Ago", (row) => h("time", {}, age(row.age))], ["Times", "count"], ["Event", "text"]], "There has been none.");
  let state = "";
  const tick = async () => {
    const link = await poll(`links/${encodeURIComponent(name)}`);
    /** @param {string} way */
    const traffic = (way) => link.counters && `${link.counters[way].toLocaleString("en")} MSUs, ${compact(link.counters[`${way}_rate`])} a second`;
    about.replaceChildren(facts([
      ["State", badge(link.state)],
      ["Cause", link.cause && h("span", { class: "toned major" }, link.cause)],
      ["Last error", link.last_error && !(link.cause || "").includes(link.last_error) && `${link.last_error} (${age(link.last_error_age)} ago)`],
      ["Description", link.description],
      ["Protocol", `${link.protocol} ${link.role ? `as ${link.role}` : `with SLC ${link.slc}`}, ${link.transport} ${link.connect ? "client" : "server"}`],
      ["Local", link.local.join(", ")],
      ["Remote", link.remote.join(", ")],
      ["Up for", link.uptime_seconds !== null && age(link.uptime_seconds)],
      ["Received", traffic("received")],
      ["Sent", traffic("sent")],
      ["Round trip", link.counters && link.counters.round_trip_ms !== null && duration(1000 * link.counters.round_trip_ms)],
    ]));
    if (state !== link.state) buttons.replaceChildren(...actions(link));
    state = link.state;
    linksets.show(link.memberships);
    paths.show(link.paths);
    events.show(link.events.reverse());
  };
  const change = changing("link", [...SETTINGS, ...MORE], (own) => own.name === name.replace(/#\d+$/, "") || own.name === name);
  const nodes = [
    column(7, panel(`Link ${name}`, 12, buttons, about), panel("Linksets", 12, linksets.node), panel("Paths", 12, paths.node), change),
    panel("Events", 5, events.node),
  ];
  return { nodes, tick };
}

/** @type {(given: URLSearchParams) => import("./dom.js").Page} */
export function links(given) {
  const name = given.get("name");
  if (name) return detail(name);
  const list = table(
    [["Link", (row) => named("links", row.name)], ["State", (row) => badge(row.state)], ["Protocol", "protocol"],
      ["Linksets", (row) => row.linksets.flatMap((/** @type {string} */ one) => [named("linksets", one), " "])], ["Last error", line("last_error")]],
    "No link fits.",
  );
  const box = searchBox("Name, state, linkset or error");
  const show = searched(list, box);
  /** @type {import("./change.js").Setting[]} */
  const all = [["Name", "name", "text"], ...SETTINGS, ...MORE];
  const nodes = [panel("Links", 8, h("div", { class: "row" }, box), list.node), column(4, adding("Add a link", (own) => [`add link ${entry(all, own)}`], ...inputs(all)))];
  return { nodes, tick: async (count) => void (count % 2 || show(faultsFirst(await poll("links")))) };
}
