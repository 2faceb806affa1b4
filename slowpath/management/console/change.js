// Forms that change the configuration. Each shows the difference before it applies it.

import { call, may } from "./api.js";
import { button, field, form, h, panel } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */
/** @typedef {[string, string, "text" | "list" | "plain", string?]} Setting A label, a key, its kind and an example. */

/** @type {(verdict: string, outcome: Row) => Node[]} */
export function difference(verdict, outcome) {
  const tones = /** @type {Record<string, string>} */ ({ "+": "good", "-": "critical", "@": "info" });
  const lines = outcome.difference.split("\n").slice(0, 5000).map((/** @type {string} */ line) => h("pre", { class: `toned ${tones[line[0]] || "idle"}` }, line || " "));
  const links = ["added", "removed", "restarted"].filter((what) => (outcome[`links_${what}`] || []).length);
  const notes = [...links.map((what) => `Links ${what}: ${outcome[`links_${what}`].join(", ")}`), ...(outcome.warnings || [])];
  return [h("p", {}, outcome.difference ? verdict : "Nothing differs."), ...notes.map((note) => h("p", { class: "toned major" }, note)), ...lines];
}

/**
 * A place for the difference, and a way to propose a change there. What is applied is what was shown.
 * @param {() => unknown} done
 */
export function proposal(done) {
  const node = h("div", { class: "scroll" });
  /** @type {(path: string, given: Row) => Promise<void>} */
  const propose = async (path, given) => {
    node.replaceChildren();
    const trial = await call("POST", path, { ...given, dry_run: true });
    const apply = button("Apply", async () => {
      const outcome = await call("POST", path, { ...given, base: trial.version });
      node.replaceChildren(...difference(`Version ${outcome.version} runs now.`, outcome));
      await done();
    });
    node.replaceChildren(...difference("This is not yet applied.", trial), trial.difference && apply);
  };
  return { node, propose };
}

/** @type {(kind: Setting[2], text: string) => string} As TOML. */
function written(kind, text) {
  if (kind === "list") return JSON.stringify(text.split(",").map((item) => item.trim()));
  return kind === "plain" && /^(0|[1-9]\d*|true|false)$/.test(text) ? text : JSON.stringify(text);
}

/** @type {(settings: Setting[], given: Row) => string} */
export function entry(settings, given) {
  const filled = settings.filter(([, key]) => given[key]);
  return `{ ${filled.map(([, key, kind]) => `${key} = ${written(kind, given[key].trim())}`).join(", ")} }`;
}

/** @type {(settings: Setting[], now?: Row) => HTMLElement[]} */
export const inputs = (settings, now = {}) =>
  settings.map(([label, key, kind, example]) => field(label, key, { value: now[key] || "", placeholder: example || "", size: kind === "list" ? 22 : 12 }));

/** @type {(title: string, edits: (given: Row) => string[], ...fields: HTMLElement[]) => HTMLElement | false} */
export function adding(title, edits, ...fields) {
  const { node, propose } = proposal(() => {});
  return may("config edit") && panel(title, 12, form("Show the difference", (given) => propose("config/edit", { edits: edits(given) }), ...fields), node);
}

/**
 * A form for each entry of a kind that passes a test, with which it is changed or removed.
 * @param {string} kind
 * @param {Setting[]} settings
 * @param {(settings: Row) => boolean} test
 * @param {(settings: Row) => Promise<string[]>} [along] The edits that go with a removal.
 */
export function changing(kind, settings, test, along = async () => []) {
  if (!may("config edit") || !may("config entries")) return false;
  const forms = h("div");
  const { node, propose } = proposal(() => load());
  /** @param {Row} one */
  const formOf = ({ key, settings: now, version: base }) => {
    /** @param {Row} given */
    const edits = (given) =>
      settings
        .filter(([, name]) => given[name].trim() !== (now[name] || ""))
        .map(([, name, its]) => (given[name].trim() ? `set ${key}.${name} ${written(its, given[name].trim())}` : `remove ${key}.${name}`));
    const own = form("Show the difference", (given) => propose("config/edit", { edits: edits(given), base }), ...inputs(settings, now));
    own.append(button("Remove", async () => propose("config/edit", { edits: [`remove ${key}`, ...(await along(now))], base })));
    return own;
  };
  const load = async () => {
    /** @type {Row[]} */
    const found = (await call("GET", "config/entries", { kind })).filter((/** @type {Row} */ one) => test(one.settings));
    forms.replaceChildren(...(found.length ? found.map(formOf) : [h("p", { class: "dim" }, `The configuration has no [[${kind}]] for this.`)]));
  };
  load().catch((error) => forms.replaceChildren(h("pre", { role: "alert" }, error.message)));
  return panel("Change it", 12, forms, node);
}
