// A trace, drawn as a ladder diagram as it comes, with each message decoded.

import { offer, request } from "./api.js";
import { button, choice, facts, field, form, h, panel, svg } from "./dom.js";
import { layers } from "./firewall.js";

/** @typedef {import("./api.js").Row} Row */

const MOST = 500;
const [TOP, STEP, MARGIN] = [34, 36, 150];

/** @param {Row} message */
function caption({ chunks, fields, opc, dpc }) {
  if (chunks) return chunks.join(", ");
  const own = fields[0] || {};
  const what = own.map_operation || own.cap_operation || own.map_result || own.isup_type || own.management_type || own.scmg_type || own.sccp_type || own.si;
  return `${what || "MSU"} ${opc} → ${dpc}`;
}

/** @type {(messages: Row[], width: number, pick: (message: Row) => void) => Element} */
function ladder(messages, width, pick) {
  // This node stands between the link that came first and the others.
  const [first, ...others] = new Set(messages.map((message) => message.link));
  const names = [first, "this node", ...others];
  const gap = Math.max((width - MARGIN - 70) / (names.length - 1), 220);
  const [whole, height] = [MARGIN + gap * (names.length - 1) + 70, TOP + STEP * messages.length + 12];
  const x = (/** @type {number} */ at) => MARGIN + gap * at;
  const rails = names.flatMap((name, at) => [
    svg("text", { x: x(at), y: 14, "text-anchor": "middle", "font-weight": 700 }, name),
    svg("path", { class: "grid", d: `M${x(at)} 22V${height}` }),
  ]);
  const rungs = messages.map((message, at) => {
    const [y, far] = [TOP + STEP * at + 22, x(message.link === first ? 0 : 2 + others.indexOf(message.link))];
    const [from, to] = message.direction === "sent" ? [x(1), far] : [far, x(1)];
    const [back, isPlain] = [Math.sign(from - to) * 8, ["sent", "received", "forwarded"].includes(message.verdict)];
    const tone = message.chunks ? "idle" : /^(dropped|returned)/.test(message.verdict) ? "critical" : "good";
    const own = svg("g", { class: "rung", tabindex: 0 },
      svg("rect", { x: 0, y: y - 24, width: whole, height: STEP }),
      svg("text", { class: "dim", x: 4, y: y + 4 }, `${(message.time - messages[0].time).toFixed(6)} s`),
      svg("path", { class: `wire ${tone}`, d: `M${from} ${y}H${to}m${back} -4L${to} ${y}l${back} 4` }),
      svg("text", { x: Math.min(from, to) + 12, y: y - 6 }, caption(message) + (isPlain ? "" : ` · ${message.verdict}`)));
    ["click", "focus"].forEach((kind) => own.addEventListener(kind, () => pick(message)));
    return own;
  });
  return svg("svg", { class: "ladder", width: whole, height, "aria-label": "The messages" }, ...rails, ...rungs);
}

/** @type {(wanted: URLSearchParams) => import("./dom.js").Page} */
export function trace(wanted) {
  const [drawing, status, detail] = [h("div", { class: "scroll" }), h("p", { class: "dim" }), h("div", { class: "scroll" }, h("p", { class: "dim" }, "Choose one."))];
  /** @type {Row[]} Those with no link hold only the file's start or end. */
  let lines = [];
  /** @type {ReadableStreamDefaultReader | undefined} */
  let reader;
  let drawn = 0;
  /** @param {Row} message */
  const pick = ({ time, link, direction, verdict, chunks, fields = [] }) =>
    detail.replaceChildren(facts([["Time", new Date(time * 1000).toISOString()], ["Link", `${direction} on ${link}`], ["Verdict", !chunks && verdict], ["Chunks", chunks && chunks.join(", ")]]), ...fields.flatMap(layers));
  const draw = () => {
    const messages = lines.filter((line) => line.link);
    const missed = lines.length && lines[lines.length - 1].missed;
    if (lines.length) status.textContent = `${reader ? "Running" : "Ended"}: ${messages.length} messages${missed ? `, and ${missed} missed` : ""}.`;
    if (messages.length !== drawn) drawing.replaceChildren(messages.length ? ladder(messages, drawing.clientWidth - 12, pick) : "");
    drawn = messages.length;
  };
  const stop = async () => reader && reader.cancel();
  /** @param {Row} given */
  const start = async ({ link, management, count, seconds, ...rest }) => {
    await stop();
    const asked = { ...rest, link: link ? link.split(",").map((/** @type {string} */ one) => one.trim()) : "", management: management === "yes" };
    const { body } = await request("POST", "trace", { ...asked, count: Math.min(Number(count), MOST), seconds: Number(seconds), decoded: true });
    const [own, decoder] = [/** @type {ReadableStream} */ (body).getReader(), new TextDecoder()];
    [reader, lines, drawn] = [own, [], -1];
    try {
      for (let [part, unread] = [await own.read(), ""]; !part.done; part = await own.read()) {
        const texts = (unread + decoder.decode(part.value, { stream: true })).split("\n");
        unread = texts.pop() || "";
        lines.push(...texts.map((text) => JSON.parse(text)));
      }
    } finally {
      if (reader === own) reader = undefined;
      draw();
    }
  };
  addEventListener("hashchange", stop, { once: true });
  const octets = (/** @type {Row} */ line) => Uint8Array.from(line.pcapng.match(/../g), (/** @type {string} */ pair) => parseInt(pair, 16));
  const filters = [["Links or linksets", "link"], ["Point code", "point_code"], ["Global title", "title"], ["IMSI", "imsi"], ["MSISDN", "msisdn"], ["ISUP number", "isup_number"], ["Reason for a drop", "reason"]];
  const own = form("Start", start, ...filters.map(([label, name]) => field(label, name, { value: wanted.get(name) || "", size: 11 })), choice("Management", "management", ["no", "yes"]),
    field("Messages", "count", { type: "number", min: 1, max: MOST, value: 100 }), field("Seconds", "seconds", { type: "number", min: 1, max: 3600, value: 60 }));
  own.append(button("Stop", stop), button("Save as pcapng", async () => lines.length && offer("trace.pcapng", new Blob(lines.map(octets)))));
  return { nodes: [panel("Trace", 12, own), panel("Messages", 8, status, drawing), panel("One message", 4, detail)], tick: async () => draw() };
}
