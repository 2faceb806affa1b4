// Charts: lines over time, and bars for a single period.

import { compact, h, svg } from "./dom.js";

/** @typedef {{ name: string, tone: string, values: (number | null)[] }} Series */

export const TONES = ["good", "info", "minor", "warning", "major", "critical"];

/**
 * The first of 1, 2, 4, 6, 8 and 10 times a power of ten that is no less.
 * @param {number} value
 */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6, 8].find((step) => step * power >= value) || 10);
}

/**
 * One value of each series, as a bar.
 * @type {(place: HTMLElement, all: Series[]) => void}
 */
export function drawBars(place, all) {
  const [width, left, row] = [place.clientWidth || 600, 280, 28];
  const most = Math.max(1, ...all.map(({ values }) => values[0] || 0));
  const bars = all.flatMap(({ name, tone, values: [value] }, at) => {
    const length = ((value || 0) / most) * Math.max(width - left - 70, 0);
    return [
      svg("text", { x: left - 10, y: at * row + 18, "text-anchor": "end" }, name),
      svg("rect", { class: `bar ${tone}`, x: left, y: at * row + 4, width: length, height: row - 8, rx: 3 }),
      svg("text", { class: "dim", x: left + length + 8, y: at * row + 18 }, compact(value || 0)),
    ];
  });
  place.replaceChildren(svg("svg", { viewBox: `0 0 ${width} ${Math.max(all.length * row, 1)}`, role: "img", "aria-label": all.map(({ name }) => name).join(", ") }, ...bars));
}

/**
 * @param {HTMLElement} place
 * @param {number} height
 * @param {number[]} times In milliseconds, in order.
 * @param {Series[]} all
 * @param {number} [top] By default, what the values need.
 * @param {(value: number) => string} [shown] How the axis writes a value.
 */
export function draw(place, height, times, all, top, shown = compact) {
  const [width, left, bottom] = [place.clientWidth || 600, 56, height - 20];
  const most = top || ceiling(all.flatMap((series) => series.values).reduce((/** @type {number} */ high, value) => Math.max(high, value || 0), 1));
  const last = times[times.length - 1] || Date.now();
  const span = Math.max(last - (times[0] || last), 10000);
  /** @param {number} time */
  const x = (time) => width - 4 - ((last - time) / span) * (width - left - 4);
  /** @param {number} value */
  const y = (value) => bottom - (value / most) * (bottom - 8);
  const levels = [0, most / 2, most].flatMap((level) => [
    svg("path", { class: "grid", d: `M${left} ${y(level)}H${width}` }),
    svg("text", { class: "dim", x: left - 6, y: y(level) + 4, "text-anchor": "end" }, shown(level)),
  ]);
  const ticks = ["end", "middle", "start"].map((anchor, at) => {
    const time = last - (span * at) / 2;
    const label = new Date(time).toISOString().replace("T", " ").slice(...(span > 864e5 ? [5, 16] : [11, 19]));
    return svg("text", { class: "dim", x: x(time), y: height - 3, "text-anchor": anchor }, label);
  });
  const lines = all.flatMap(({ tone, values }, place) => {
    const points = values.flatMap((value, at) => (value === null ? [] : [[x(times[at]), y(value)]]));
    if (!points.length) return [];
    const path = `M${points.join("L")}`;
    const [end, level] = points[points.length - 1];
    return [
      place === 0 && svg("path", { class: `area ${tone}`, d: `${path}V${bottom}H${points[0][0]}` }),
      svg("path", { class: `series ${tone}`, d: path }),
      svg("circle", { class: `point ${tone}`, cx: end, cy: level, r: 3 }),
    ];
  });
  place.replaceChildren(
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": all.map(({ name }) => name).join(", ") }, ...levels, ...ticks, ...lines),
    h("div", { class: "legend" }, ...all.map(({ name, tone }) => h("span", { class: `toned ${tone}` }, `● ${name}`))),
  );
}
