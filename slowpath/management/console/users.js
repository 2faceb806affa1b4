// Users, groups and the command log; and one's own password and tokens.

import { call, may, poll, session } from "./api.js";
import { badge, button, column, field, form, h, panel, table, when } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

/** @param {string} text */
const words = (text) => text.split(/[\s,]+/).filter(Boolean);
const NEW_PASSWORD = { type: "password", autocomplete: "new-password", required: "" };

/** @returns {import("./dom.js").Page} */
export function users() {
  /** @type {(method: string, path: string[], given?: Row) => Promise<void>} */
  const change = (method, path, given) => call(method, path.map(encodeURIComponent).join("/"), given).then(() => tick(0));
  /** @param {Row} user */
  const regroup = async ({ name, groups }) => {
    const given = prompt(`The groups of ${name}`, groups.join(", "));
    if (given !== null) await change("PATCH", ["users", name], { groups: words(given) });
  };
  /** @param {Row} user */
  const actions = (user) => [
    may("user set") && button("groups", () => regroup(user)),
    user.locked && may("user unlock") && button("unlock", () => change("POST", ["users", user.name, "unlock"])),
    may("user remove") && button("remove", async () => confirm(`Remove ${user.name}?`) && change("DELETE", ["users", user.name])),
  ];
  /** @param {Row} token */
  const revoke = ({ name, owner }) => button("revoke", () => change("DELETE", ["tokens", name], { owner }));
  const lists = {
    users: table([["User", "name"], ["Groups", "groups"], ["From", "from"], ["", (user) => user.locked && badge("locked")], ["", actions]], "There is none yet."),
    groups: table([["Group", "name"], ["Command classes", "classes"]], "There is none."),
    sessions: table([["User", "user"], ["Terminal", "terminal"], ["Idle, s", "idle_seconds"]], "There is none."),
    tokens: table([["Token", "name"], ["Owner", "owner"], ["Expires", when("expires")], ["", revoke]], "There is none."),
    log: table([["Time", when("time")], ["User", "user"], ["Terminal", "terminal"], ["Command", "command"], ["Arguments", "arguments"], ["Result", "result"]], "It is empty."),
  };
  /** @param {number} count */
  const tick = async (count) => {
    for (const [name, list] of Object.entries(lists).filter(([name]) => may(name) && count % 5 === 0)) list.show(await poll(name));
  };
  const [secret, changed] = [h("pre", { class: "toned good" }), h("span", { class: "toned good" })];
  /** @type {HTMLFormElement} */
  const add = form(
    "Add",
    (given) => change("POST", ["users"], { ...given, groups: words(given.groups) }).then(() => add.reset()),
    field("Name", "name", { required: "" }), field("Password", "new_password", NEW_PASSWORD), field("Groups", "groups", { value: "viewer" }),
  );
  const group = form("Set", ({ name, classes }) => change("PUT", ["groups", name], { classes: words(classes) }), field("Name", "name", { required: "" }), field("Classes", "classes", { size: 28 }));
  /** @param {Row} given */
  const issue = async (given) => {
    secret.textContent = `${(await call("POST", "tokens", given)).token}\nIt is shown this once.`;
    await tick(0);
  };
  const token = form("Make", issue, field("Name", "name", { required: "" }), may("user set") && field("Owner", "owner"));
  /** @type {HTMLFormElement} */
  const password = form(
    "Change",
    (given) => call("PUT", "password", given).then(() => (password.reset(), changed.append("It has been changed."))),
    field("Current", "current_password", { ...NEW_PASSWORD, autocomplete: "current-password" }), field("New", "new_password", NEW_PASSWORD),
  );
  // The guest of a one-time link is no user.
  const hasPassword = !session.user.startsWith("(");
  const nodes = [
    column(6, may("users") && panel("Users", 12, may("user add") && add, lists.users.node), may("groups") && panel("Groups", 12, may("group set") && group, lists.groups.node)),
    column(6, hasPassword && panel(`The password of ${session.user}`, 12, password, changed), panel("API tokens", 12, token, secret, lists.tokens.node), may("sessions") && panel("Sessions", 12, lists.sessions.node)),
  ];
  return { nodes: may("log") ? [...nodes, panel("Command log", 12, lists.log.node)] : nodes, tick };
}
