// The alarms: their page, their count in the header, and their sound.

import { call, may, poll, save } from "./api.js";
import { badge, button, h, named, panel, searchBox, searched, table, when } from "./dom.js";

/** @typedef {import("./api.js").Row} Row */

const SEVERITIES = ["critical", "major", "minor", "warning"];
/** @type {AudioContext | undefined} A browser makes no sound until the page has been touched. */
let audio;
let isMuted = localStorage.getItem("muted") === "yes";
["click", "keydown"].forEach((kind) => addEventListener(kind, () => (audio = audio || new AudioContext())));

/** @type {(all: Row[]) => Row[]} */
export const bySeverity = (all) => all.sort((a, b) => SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity));

/** @param {number} pitch */
function beep(pitch) {
  if (!audio) return;
  const oscillator = new OscillatorNode(audio, { frequency: pitch });
  oscillator.connect(new GainNode(audio, { gain: 0.15 })).connect(audio.destination);
  oscillator.start();
  oscillator.stop(audio.currentTime + 0.25);
}

/** For the header. Each unacknowledged alarm above a warning sounds every three seconds. */
export function bell() {
  const tally = h("a", { class: "tally", href: "#alarms", "aria-live": "polite" });
  const caption = () => (isMuted ? "Sound is off" : audio ? "Sound is on" : "Click for sound");
  const mute = button(caption(), async () => {
    isMuted = Boolean(audio) && !isMuted;
    localStorage.setItem("muted", isMuted ? "yes" : "no");
  });
  let drawn = "";
  /** @param {number} count */
  const tick = async (count) => {
    /** @type {Row[]} */
    const active = await poll("alarms");
    const groups = SEVERITIES.map((severity) => active.filter((alarm) => alarm.severity === severity));
    const ringing = groups.map((group) => group.some((alarm) => !alarm.acknowledged));
    const badges = groups.map((group, at) => [`badge ${SEVERITIES[at]} ${ringing[at] ? "ringing" : ""}`, `${group.length} ${SEVERITIES[at]}`]);
    const shown = active.length ? badges.filter((_, at) => groups[at].length) : [["badge good", "no alarms"]];
    if (drawn !== String(shown)) tally.replaceChildren(...shown.map(([own, text]) => h("span", { class: own }, text)));
    drawn = String(shown);
    mute.textContent = caption();
    const worst = ringing.slice(0, 3).indexOf(true);
    if (worst >= 0 && !isMuted && count % 3 === 0) beep([1040, 780, 520][worst]);
  };
  return { nodes: [tally, mute], tick };
}

/** @param {Row} alarm */
export const subjectOf = ({ name, subject }) => (["link", "linkset"].includes(name) ? named(`${name}s`, subject) : h("span", { class: "whole" }, subject));

/** @returns {import("./dom.js").Page} */
export function alarms() {
  /** @type {import("./dom.js").Column[]} */
  const what = [["Severity", (alarm) => badge(alarm.severity)], ["Alarm", "name"], ["Subject", subjectOf], ["Cause", "text"]];
  /** @param {Row} alarm */
  const acknowledged = ({ name, subject, acknowledged }) =>
    acknowledged || (may("acknowledge") && button("acknowledge", () => call("POST", "alarms/acknowledge", { name, subject })));
  const active = table([...what, ["Since", when("since")], ["Acknowledged", acknowledged]], "No active alarms.");
  const past = table([...what, ["Raised", when("raised")], ["Cleared", when("cleared")]], "There has been none.");
  const box = searchBox("Severity, alarm, subject or cause");
  const [showActive, showPast] = [active, past].map((list) => searched(list, box));
  let known = "";
  const tick = async () => {
    /** @type {Row[]} */
    const all = await poll("alarms");
    showActive(bySeverity(all));
    const before = known;
    known = JSON.stringify(all.map(({ name, subject, severity }) => [name, subject, severity]));
    if (known !== before && may("alarm-history")) showPast(await poll("alarms/history"));
  };
  const all = h("div", { class: "row" }, box, may("acknowledge") && button("Acknowledge all", () => call("POST", "alarms/acknowledge")));
  const file = h("div", { class: "row" }, button("Save as CSV", () => save("alarms.csv", "alarms/history", { format: "csv" })));
  return { nodes: [panel("Active", 12, all, active.node), panel("The last week", 12, may("alarm-history") && file, past.node)], tick };
}
