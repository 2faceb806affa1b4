// The console's frame: the login, the pages, and their clock.

import { alarms, bell } from "./alarms.js";
import { call, keep, may, session } from "./api.js";
import { backups } from "./backups.js";
import { configuration, forgetDraft } from "./configuration.js";
import { button, field, form, h } from "./dom.js";
import { drops } from "./drops.js";
import { explain } from "./explain.js";
import { firewall } from "./firewall.js";
import { history } from "./history.js";
import { links } from "./links.js";
import { linksets } from "./linksets.js";
import { overview } from "./overview.js";
import { routes } from "./routes.js";
import { trace } from "./trace.js";
import { translations } from "./translations.js";
import { users } from "./users.js";

/** @typedef {import("./dom.js").Page} Page */

/**
 * Each page, and the commands of which it needs one.
 * @type {[string, (given: URLSearchParams) => Page, string[]][]}
 */
const PAGES = [
  ["overview", overview, ["overview"]],
  ["alarms", alarms, ["alarms"]],
  ["links", links, ["links"]],
  ["linksets", linksets, ["overview"]],
  ["routes", routes, ["routes"]],
  ["translations", translations, ["translations"]],
  ["drops", drops, ["drops"]],
  ["trace", trace, ["trace"]],
  ["firewall", firewall, ["rules"]],
  ["explain", explain, ["explain"]],
  ["history", history, ["measurements", "traffic", "accounting"]],
  ["configuration", configuration, ["config show"]],
  ["backups", backups, ["backups"]],
  ["users", users, ["whoami"]],
];

const brand = () => h("div", { class: "brand" }, h("img", { src: "/console/icon.svg", alt: "" }), "sigrelay");

/**
 * What the clock drives. It is replaced with the page.
 * @type {{ parts: Page[], count: number, outage: HTMLElement } | null}
 */
let shown = null;

async function tick() {
  const own = shown;
  if (!own) return;
  try {
    await Promise.all(own.parts.map((part) => part.tick && part.tick(own.count)));
    own.outage.textContent = "";
    own.count += 1;
  } catch (error) {
    // A display that has stopped updating must not look healthy.
    own.outage.textContent = `This is out of date: ${error instanceof Error ? error.message : error}`;
  }
  setTimeout(() => shown === own && tick(), 1000);
}

function show() {
  if (!session.user) return;
  const [wanted, query] = location.hash.slice(1).split("?");
  const pages = PAGES.filter(([, , needs]) => needs.some(may));
  const [name, make] = pages.find(([own]) => own === wanted) || pages[0];
  const [page, outage] = [make(new URLSearchParams(query)), h("div", { id: "outage", role: "status" })];
  const clock = h("time", { class: "dim" });
  const ticking = { nodes: [clock], tick: async () => void (clock.textContent = `${new Date().toISOString().slice(11, 19)} UTC`) };
  const extras = [...(may("alarms") ? [bell()] : []), ticking];
  const tabs = pages.map(([own]) => h("a", { href: `#${own}`, ...(own === name ? { "aria-current": "page" } : {}) }, own[0].toUpperCase() + own.slice(1)));
  const leave = button(`Log out ${session.user}`, () => call("POST", "logout").finally(() => [forgetDraft(), askLogin("")]));
  document.body.replaceChildren(h("header", {}, brand(), h("nav", {}, ...tabs), ...extras.flatMap((part) => part.nodes), leave), outage, h("main", {}, ...page.nodes));
  shown = { parts: [page, ...extras], count: 0, outage };
  tick();
}

/** @param {string} token */
async function enter(token) {
  keep(token);
  Object.assign(session, await call("GET", "whoami"));
  show();
}

/** @param {string} why */
function askLogin(why) {
  [shown, session.user] = [null, ""];
  keep("");
  /** @param {import("./api.js").Row} given */
  const logIn = async (given) => enter(given.user ? (await call("POST", "login", given)).token : given.password);
  const own = form("Log in", logIn, field("User, or nothing with an API token", "user", { autocomplete: "username", autofocus: "" }),
    field("Password, or the token", "password", { type: "password", autocomplete: "current-password", required: "" }));
  document.body.replaceChildren(h("section", { class: "login" }, brand(), h("pre", { role: "alert" }, why), own));
}

async function start() {
  const code = new URLSearchParams(location.hash.slice(1)).get("code");
  if (code) {
    location.replace("#overview");
    return enter((await call("POST", "login", { code })).token);
  }
  return session.token ? enter(session.token) : askLogin("");
}

session.onEnd = () => session.user && askLogin("The session has ended.");
addEventListener("hashchange", () => {
  show();
  // Going to another page is a sign of life. A failure shows at the next tick.
  if (session.user) call("GET", "whoami").catch(() => {});
});
start().catch((error) => askLogin(error.message));
