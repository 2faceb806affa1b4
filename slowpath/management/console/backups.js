// The backups.

import { call, may, poll, save } from "./api.js";
import { button, h, panel, table } from "./dom.js";

/** @returns {import("./dom.js").Page} */
export function backups() {
  /** @param {import("./api.js").Row} row */
  const fetching = ({ name }) => may("backup fetch") && button("save", () => save(name, `backups/${encodeURIComponent(name)}`, {}));
  const list = table([["Name", "name"], ["Octets", "octets"], ["", fetching]], "There is none.");
  const load = async () => list.show((await poll("backups")).reverse());
  const make = may("backup make") && h("div", { class: "row" }, button("Make a backup now", () => call("POST", "backups").then(load)));
  const restoring = h("p", { class: "dim" }, "To restore one, stop the gateway and run `sigrelay restore` on its host.");
  return { nodes: [panel("Backups", 8, make, list.node, restoring)], tick: async (count) => void (count % 5 || (await load())) };
}
