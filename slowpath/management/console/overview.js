// The overview: figures, the map of linksets, and the charts of the last ten minutes.

import { bySeverity, subjectOf } from "./alarms.js";
import { may, poll } from "./api.js";
import { TONES, draw } from "./chart.js";
import { address, badge, column, compact, duration, faultsFirst, h, line, named, panel, svg, table, tone, when, whole } from "./dom.js";
import { actions } from "./links.js";
import { summed } from "./linksets.js";

/** @typedef {import("./api.js").Row} Row */

/** With more linksets than this, the map is one of tiles. */
const MOST_DRAWN = 24;
/** How many of the most severe active alarms are shown. */
const MOST_ALARMS = 4;
/** How many links are shown, with the faulty ones first. */
const MOST_LINKS = 12;
const [BOX, ROW] = [210, 82];

/** @type {(text: string, most: number) => string} */
const cut = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/** @type {(view: Row, width: number) => Element} */
function map({ name, linksets }, width) {
  if (linksets.length > MOST_DRAWN) {
    const tile = (/** @type {Row} */ one) => h("a", { class: `badge ${tone(one.state)}`, href: address("linksets", { name: one.name }), title: `${one.adjacent}: ${one.state}, ${one.up} links up` }, one.name);
    const byName = [...linksets].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
    return h("div", { class: "tiles scroll" }, ...faultsFirst(byName).map(tile));
  }
  const height = Math.max(Math.ceil(linksets.length / 2) * ROW, 230);
  const [middle, level] = [width / 2, height / 2];
  const parts = linksets.flatMap((/** @type {Row} */ one, /** @type {number} */ at) => {
    const side = at % 2 ? 1 : -1;
    const centre = ((Math.floor(at / 2) + 0.5) * height) / Math.floor((linksets.length + 1 - (at % 2)) / 2);
    const [left, edge] = side < 0 ? [1, BOX + 1] : [width - BOX - 1, width - BOX - 1];
    const wires = one.links.map((/** @type {Row} */ link, /** @type {number} */ place) => {
      const shift = (place - (one.links.length - 1) / 2) * Math.min(9, 54 / one.links.length);
      const [near, bend] = [level + (centre - level) / 5 + shift / 2, (edge + middle + side * 48) / 2];
      const ends = [`${edge} ${centre + shift}`, `${bend} ${centre + shift}`, `${bend} ${near}`, `${middle + side * 48} ${near}`];
      // It flows the way that most of its traffic goes.
      const [start, ...rest] = link.sent > link.received ? ends.reverse() : ends;
      const flows = link.sent + link.received > 0 ? "flowing" : "";
      return svg("path", { class: `wire ${tone(link.state)} ${flows}`, d: `M${start}C${rest.join(" ")}` }, svg("title", {}, `${link.name}: ${link.state}`));
    });
    const box = [
      svg("rect", { class: `box ${tone(one.state)}`, x: left, y: centre - 33, width: BOX, height: 66, rx: 8 }),
      svg("text", { x: left + 12, y: centre - 12, "font-weight": 700 }, cut(one.name, 22)),
      svg("text", { class: "dim", x: left + 12, y: centre + 6 }, `${one.adjacent} · ${one.state}`),
      svg("text", { x: left + 12, y: centre + 24 }, `in ${compact(one.received)}/s · out ${compact(one.sent)}/s`),
    ];
    return [...wires, svg("a", { href: address("linksets", { name: one.name }) }, ...box)];
  });
  const tall = Math.max(48, height / 10 + 8);
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "The linksets" },
    ...parts,
    svg("rect", { class: "box info", x: middle - 48, y: level - tall, width: 96, height: 2 * tall, rx: 10 }),
    svg("text", { x: middle, y: level - 3, "text-anchor": "middle", "font-weight": 700 }, cut(name, 10)),
    svg("text", { class: "dim", x: middle, y: level + 16, "text-anchor": "middle" }, linksets[0].local),
  );
}

/** @returns {import("./dom.js").Page} */
export function overview() {
  const titles = ["Received", "Lost", "Stopped by the firewall", "Transit, 99%", "Busiest worker", "Linksets up"];
  const figures = titles.map(() => h("div", { class: "figure" }, "–"));
  const [drawing, rates, transits, loads] = [h("div"), h("div"), h("div"), h("div")];
  const links = table(
    [["Link", (link) => named("links", link.name)], ["Linkset", (link) => named("linksets", link.linkset)], ["Protocol", "protocol"], ["State", (link) => badge(link.state)],
      ["In/s", "received"], ["Out/s", "sent"], ["Round trip, ms", "round_trip_ms"], ["", actions]],
    "There are no links.",
  );
  const active = table(
    [["Severity", (alarm) => badge(alarm.severity)], ["Alarm", whole("name")], ["Subject", subjectOf], ["Since", when("since")], ["Cause", line("text")]],
    "No active alarms.",
  );
  /** @type {Row[]} */
  let seconds = [];
  let drawn = "";
  const lost = (/** @type {Row} */ second) => Math.max(second.dropped - second.screened, 0);
  const tick = async () => {
    const newest = seconds[seconds.length - 1];
    const view = await poll("overview", { after: newest && Date.now() - newest.seen < 10000 ? newest.serial : 0 });
    const fresh = view.seconds.map((/** @type {Row} */ second) => ({ ...second, seen: Date.now() }));
    seconds = [...seconds.filter((second) => !fresh.length || second.serial < fresh[0].serial), ...fresh].slice(-600);
    const now = seconds[seconds.length - 1];
    if (!now) return;
    const up = view.linksets.filter((/** @type {Row} */ one) => ["up", "congested"].includes(one.state)).length;
    const busiest = Math.max(...now.occupancy);
    [
      [`${compact(now.received)}/s`, "good"],
      [`${compact(lost(now))}/s`, lost(now) ? "major" : "idle"],
      [`${compact(now.screened)}/s`, now.screened ? "info" : "idle"],
      [now.transit_us[1] === null ? "–" : duration(now.transit_us[1]), "info"],
      [`${Math.round(busiest)}%`, busiest > 90 ? "major" : "good"],
      [`${up} of ${view.linksets.length}`, up < view.linksets.length ? "critical" : "good"],
    ].forEach(([textContent, own], at) => Object.assign(figures[at], { textContent, className: `figure ${own}` }));
    const linksets = view.linksets.map(summed);
    // Tiles that stay as they are keep their place in the scroll, and can be clicked.
    const before = drawn;
    drawn = JSON.stringify(linksets.length > MOST_DRAWN ? linksets.map((/** @type {Row} */ one) => [one.name, one.state, one.up]) : [linksets, drawing.clientWidth]);
    if (drawn !== before) drawing.replaceChildren(map({ ...view, linksets }, Math.max(drawing.clientWidth, 640)));
    document.title = `${view.name} · sigrelay`;
    const times = seconds.map((second) => second.time);
    /** @type {(name: string, own: string, value: (second: Row) => number | null) => import("./chart.js").Series} */
    const series = (name, own, value) => ({ name, tone: own, values: seconds.map(value) });
    const counts = [["received", "good"], ["forwarded", "info"], ["screened", "warning"]];
    draw(rates, 170, times, counts.map(([name, own]) => series(name, own, (second) => second[name])).concat(series("lost", "major", lost)));
    draw(transits, 125, times, [series("99%", "minor", (second) => second.transit_us[1]), series("median", "info", (second) => second.transit_us[0])], undefined, duration);
    const worker = (/** @type {number} */ _, /** @type {number} */ at) => series(`worker ${at}`, TONES[at % TONES.length], (second) => second.occupancy[at]);
    draw(loads, 118, times, now.occupancy.map(worker), 100);
    links.show(faultsFirst(view.linksets.flatMap((/** @type {Row} */ one) => one.links.map((/** @type {Row} */ link) => ({ ...link, linkset: one.name })))).slice(0, MOST_LINKS));
    if (may("alarms")) active.show(bySeverity(await poll("alarms")).slice(0, MOST_ALARMS));
  };
  const nodes = [
    ...titles.map((title, at) => panel(title, 2, figures[at])),
    column(7, panel("Linksets", 12, drawing), may("alarms") && panel("Most severe alarms", 12, active.node), panel("Links", 12, links.node)),
    column(5, panel("MSUs a second", 12, rates), panel("Transit time", 12, transits), panel("Occupancy, %", 12, loads)),
  ];
  return { nodes, tick };
}
