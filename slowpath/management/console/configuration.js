// The configuration: its text, its versions, and their differences.

import { call, may, poll, save } from "./api.js";
import { button, column, field, form, h, panel, table, values, when } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @returns {import("./dom.js").Page} */
export function configuration() {
  const editor = h("textarea", { spellcheck: "false", "aria-label": "The configuration" });
  const [about, waiting, result] = [h("p", { class: "dim" }), h("div"), h("div", { class: "scroll" }, h("p", { class: "dim" }, "Check a change, or compare a version."))];
  let base = 0;
  /** @type {(verdict: string, outcome: Row) => void} */
  const tell = (verdict, outcome) => {
    const tones = /** @type {Record<string, string>} */ ({ "+": "good", "-": "critical", "@": "info" });
    const lines = outcome.difference.split("\n").slice(0, 5000).map((/** @type {string} */ line) => h("pre", { class: `toned ${tones[line[0]] || "idle"}` }, line || " "));
    const links = ["added", "removed", "restarted"].filter((what) => (outcome[`links_${what}`] || []).length);
    const notes = links.map((what) => h("p", { class: "toned major" }, `Links ${what}: ${outcome[`links_${what}`].join(", ")}`));
    result.replaceChildren(h("p", {}, outcome.difference ? verdict : "Nothing differs."), ...notes, ...lines);
  };
  const load = async () => {
    const running = await call("GET", "config");
    [editor.value, base] = [running.text, running.version];
    await tick(0);
  };
  /** @param {Row} outcome */
  const applied = (outcome) => {
    tell(`Version ${outcome.version} runs now.`, outcome);
    return load();
  };
  /** @param {Row} row */
  const actions = ({ version }) => [
    may("config diff") && button("compare", async () => tell(`From version ${version} to the running one.`, await call("GET", "config/diff", { from: version }))),
    may("config export") && button("save", () => save(`version-${version}.toml`, "config/export", { version })),
    may("config rollback") && button("roll back", async () => confirm(`Go back to version ${version}?`) && applied(await call("POST", "config/rollback", { version, base }))),
  ];
  const versions = table([["", "version"], ["Time", when("time")], ["Author", "author"], ["Comment", "comment"], ["", actions]], "There is none.");
  /** @param {number} count */
  const tick = async (count) => {
    if (count % 3) return;
    const { version, undo_in_seconds: left } = await poll("config");
    about.textContent = version === base ? `Version ${base}, which runs now.` : `This is version ${base}, and version ${version} runs now. Load that before you go on.`;
    const keep = may("config confirm") && button("Confirm", () => call("POST", "config/confirm").then(() => tick(0)));
    waiting.replaceChildren(left === null ? "" : h("p", { class: "toned major" }, `Version ${version} undoes itself in ${left} s. `, keep));
    if (may("config versions")) versions.show(await poll("config/versions"));
  };
  /** @param {Row} given */
  const send = (given) => call("PUT", "config", { ...given, text: editor.value, base });
  const own = form("Apply", async (given) => applied(await send(given)), field("Comment", "comment", { size: 24 }), field("Undo unless confirmed in", "confirm_within", { placeholder: "5m" }));
  own.append(button("Check", async () => tell("It has no mistake, and is not applied.", await send({ ...values(own), dry_run: true }))), button("Load again", load));
  const nodes = [
    panel("The configuration", 6, about, waiting, editor, may("config apply") && own),
    column(6, panel("Versions", 12, versions.node), panel("Difference", 12, result)),
  ];
  return { nodes, tick: (count) => (base ? tick(count) : load()) };
}
