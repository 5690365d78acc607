// Trends, waveforms and spectra. Each is drawn in a square that its element stretches.

import { html, name, svg } from "./dom.js";
import { span } from "./words.js";

/** @import { Bar, Chart, Values } from "./daemon.js" */

const SIDE = 100;

/**
 * @param {string} kind
 * @param {Element[]} shapes
 */
function plot(kind, ...shapes) {
  const box = { viewBox: `0 0 ${SIDE} ${SIDE}`, preserveAspectRatio: "none" };
  return svg("svg", { class: kind, "aria-hidden": "true", ...box }, ...shapes);
}

/**
 * A line from `low` at the bottom to `high` at the top, broken at each `null`.
 * @param {(number | null)[]} numbers
 * @param {number} low
 * @param {number} high
 */
function line(numbers, low, high) {
  const steps = numbers.map((number, index) => {
    if (number === null) return "";
    const x = (SIDE * index) / (numbers.length - 1);
    const y = SIDE * (high > low ? (high - number) / (high - low) : 0.5);
    return `${typeof numbers[index - 1] === "number" ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`;
  });
  return svg("path", { d: steps.join("") });
}

/** @param {(number | null)[]} numbers */
export function trend(numbers) {
  const known = numbers.filter((number) => number !== null);
  if (known.length < 2) return null;
  return plot("line", line(numbers, Math.min(...known), Math.max(...known)));
}

/** @param {Values} values */
export function charts({ charts: { shown, more } }) {
  const header = html(
    "header",
    {},
    html("h2", {}, "Spectra and waveforms"),
    more && html("p", { class: "soft" }, "search to see others"),
  );
  return [header, html("div", { class: "plots" }, ...shown.map(figure))];
}

/** @param {Chart} chart */
function figure(chart) {
  const age = chart.stale
    ? html("span", { class: "warn" }, `stale · ${span(chart.age)} old`)
    : html("span", {}, `${span(chart.age)} ago`);
  const caption = html(
    "figcaption",
    {},
    name("p", "", chart.name),
    html("p", { class: "ends soft" }, name("span", "", chart.device), age),
  );
  const drawing =
    "bars" in chart ? spectrum(chart.bars, chart.unit) : waveform(chart.samples, chart.unit);
  return html("figure", { class: chart.stale ? "stale" : "" }, caption, ...drawing);
}

/**
 * @param {string} extent
 * @param {string} size
 */
function scale(extent, size) {
  return html("p", { class: "scale ends soft" }, name("span", "", extent), html("span", {}, size));
}

/**
 * @param {number[]} samples
 * @param {string} unit
 */
function waveform(samples, unit) {
  const [low, high] = [Math.min(...samples), Math.max(...samples)];
  const reach = Math.max(-low, high);
  const axis = svg("path", { class: "axis", d: `M0 ${SIDE / 2}H${SIDE}` });
  return [
    plot("line", axis, line(samples, -reach, reach)),
    scale(`${low} to ${high} ${unit}`, `${samples.length} samples`),
  ];
}

/**
 * @param {Bar[]} bars In the order of their harmonics.
 * @param {string} unit
 */
function spectrum(bars, unit) {
  const size = (/** @type {Bar} */ bar) => Math.abs(Number(bar.value));
  const peak = bars.reduce((tallest, bar) => (size(bar) > size(tallest) ? bar : tallest));
  const width = SIDE / bars.length;
  const shapes = bars.map((bar, index) => {
    const height = (SIDE * size(bar)) / (size(peak) || 1);
    const x = index * width;
    return svg(
      "g",
      {},
      svg(
        "title",
        {},
        `Order ${bar.order}: ${bar.value === null ? "no value" : `${bar.value} ${unit}`}`,
      ),
      svg("rect", { class: "reach", x, width, height: SIDE }),
      svg("rect", { x: x + 0.15 * width, width: 0.7 * width, y: SIDE - height, height }),
    );
  });
  const missing = bars.filter((bar) => bar.value === null).length;
  const tallest = size(peak) ? `${peak.value} ${unit} at ${peak.order}` : "all zero";
  const extent =
    missing === bars.length ? "no values" : tallest + (missing ? `, ${missing} bad` : "");
  return [plot("bars", ...shapes), scale(extent, `orders ${bars[0]?.order}–${bars.at(-1)?.order}`)];
}
