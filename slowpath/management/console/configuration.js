// The configuration: its text, its versions, and their differences.

import { call, may, poll, save, session } from "./api.js";
import { difference } from "./change.js";
import { button, column, field, form, h, panel, table, values, when } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @type {{ user: string, text: string, base: number } | null} Edits that are not applied, kept while other pages are shown. */
let draft = null;

/** @param {Event} event */
const askFirst = (event) => event.preventDefault();

export function forgetDraft() {
  draft = null;
  removeEventListener("beforeunload", askFirst);
}

/** @param {HTMLTextAreaElement} editor */
function numbered(editor) {
  const gutter = h("pre", { class: "dim", "aria-hidden": "true" });
  let count = 0;
  const renumber = () => {
    const before = count;
    count = editor.value.split("\n").length;
    if (count !== before) gutter.textContent = `${Array.from({ length: count }, (_, at) => at + 1).join("\n")}\n\n\n`;
    gutter.scrollTop = editor.scrollTop;
  };
  editor.addEventListener("input", renumber);
  editor.addEventListener("scroll", () => (gutter.scrollTop = editor.scrollTop));
  return { node: h("div", { class: "editor" }, gutter, editor), renumber };
}

/** @returns {import("./dom.js").Page} */
export function configuration() {
  const editor = h("textarea", { spellcheck: "false", "aria-label": "The configuration" });
  const [about, waiting, result] = [h("p", { class: "dim" }), h("div"), h("div", { class: "scroll" }, h("p", { class: "dim" }, "Check a change, or compare a version."))];
  let base = 0;
  /** @type {(verdict: string, outcome: Row) => void} */
  const tell = (verdict, outcome) => result.replaceChildren(...difference(verdict, outcome));
  const { node, renumber } = numbered(editor);
  editor.addEventListener("input", () => {
    draft = { user: session.user, text: editor.value, base };
    addEventListener("beforeunload", askFirst);
  });
  /** @type {(text: string, version: number) => Promise<void>} */
  const begin = (text, version) => {
    [editor.value, base] = [text, version];
    renumber();
    return tick(0);
  };
  const load = async () => {
    const running = await call("GET", "config");
    forgetDraft();
    await begin(running.text, running.version);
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
    about.textContent = version === base ? `Version ${base}, which runs now${draft ? ", with edits that are not applied" : ""}.` : `This is version ${base}, and version ${version} runs now. Load that before you go on.`;
    const keep = may("config confirm") && button("Confirm", () => call("POST", "config/confirm").then(() => tick(0)));
    waiting.replaceChildren(left === null ? "" : h("p", { class: "toned major" }, `Version ${version} undoes itself in ${left} s. `, keep));
    if (may("config versions")) versions.show(await poll("config/versions"));
  };
  /** @param {Row} given */
  const send = (given) => call("PUT", "config", { ...given, text: editor.value, base });
  const own = form("Apply", async (given) => applied(await send(given)), field("Comment", "comment", { size: 24 }), field("Undo unless confirmed in", "confirm_within", { placeholder: "5m" }));
  own.append(button("Check", async () => tell("It has no mistake, and is not applied.", await send({ ...values(own), dry_run: true }))), button("Load again", load));
  const nodes = [
    panel("The configuration", 6, about, waiting, node, may("config apply") && own),
    column(6, panel("Versions", 12, versions.node), panel("Difference", 12, result)),
  ];
  return { nodes, tick: (count) => (base ? tick(count) : draft && draft.user === session.user ? begin(draft.text, draft.base) : load()) };
}
