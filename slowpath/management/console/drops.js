// What has been dropped or returned, with the firewall's work apart from loss.

import { may, poll } from "./api.js";
import { address, column, h, named, panel, table, when, whole } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @param {string} none */
export const dropTable = (none) =>
  table(
    [["Reason", "reason"], ["Outcome", "outcome"], ["Linkset", (row) => named("linksets", row.linkset)], ["MSUs", "count"], ["Last", when("last")],
      ["On link", (row) => named("links", row.link)], ["OPC", whole("opc")], ["DPC", whole("dpc")], ["SI", "si"],
      ["", ({ reason, linkset }) => may("trace") && h("a", { href: address("trace", { reason, link: linkset }) }, "trace")]],
    none,
  );

/** @returns {import("./dom.js").Page} */
export function drops() {
  const [lost, screened] = [dropTable("None on a linkset. The counts of the whole node also have what is lost with a failed link."), dropTable("It has stopped nothing.")];
  const totals = table([["Reason", "reason"], ["Outcome", "outcome"], ["MSUs", "count"]], "There is none.");
  const tick = async () => {
    /** @type {[Row[], Row]} */
    const [all, counters] = await Promise.all([poll("drops"), poll("counters")]);
    lost.show(all.filter((row) => !row.firewall));
    screened.show(all.filter((row) => row.firewall));
    const rows = ["dropped", "returned"].flatMap((outcome) => Object.entries(counters[outcome]).map(([reason, count]) => ({ reason, outcome, count })));
    totals.show(rows.sort((a, b) => b.count - a.count));
  };
  const parts = column(8, panel("Loss", 12, lost.node), panel("The firewall", 12, screened.node));
  return { nodes: [parts, panel("The whole node, since its start", 4, totals.node)], tick };
}
