// The chart of a value over time: its mean, its band from minimum to maximum, and its limits.

import { svg } from "./dom.js";
import { SEVERITY_COLOURS } from "./overview.js";

/** @import { Limit } from "./daemon.js" */

/** @typedef {{ start: number, end: number, min: number, mean: number, max: number }} Step */
/** @typedef {{ since: number, until: number, steps: Step[] }} Course Times are in milliseconds. */
/** @typedef {(number: number) => number} Scale Gives a percentage of the width or height. */

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const TICK_SPACINGS = [
  ...[10 * SECOND, 30 * SECOND],
  ...[1, 2, 5, 10, 15, 30].map((count) => count * MINUTE),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 4, 7].map((count) => count * DAY),
];
/** Pixels for each label of the time axis. */
const TICK_ROOM = 54;
const DATE = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric" });

/**
 * @param {Course} course
 * @param {Limit[]} limits
 * @param {Step | undefined} marked
 * @param {number} width In pixels.
 */
export function plot({ since, until, steps }, limits, marked, width) {
  const levels = limits.flatMap(({ level }) => level ?? []);
  const axis = valueAxis([...steps.flatMap(({ min, max }) => [min, max]), ...levels]);
  /** @type {Scale} */
  const x = (time) => Math.min(100, Math.max(0, (100 * (time - since)) / (until - since)));
  /** @type {Scale} */
  const y = (value) => (100 * (axis.high - value)) / (axis.high - axis.low);
  const runs = unbrokenRuns(steps);
  const curves = svg(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
    svg("path", { class: "band", d: runs.map((run) => band(run, x, y)).join("") }),
    svg("path", { class: "mean", d: runs.map((run) => mean(run, x, y)).join("") }),
  );
  const values = axis.ticks.map(({ value, label }) =>
    svg(
      "g",
      { class: "grid" },
      across(y(value)),
      svg("text", { x: -6, y: `${y(value)}%`, dy: 4, "text-anchor": "end" }, label),
    ),
  );
  const times = timeTicks(since, until, width / TICK_ROOM).map(({ time, label }) =>
    svg(
      "g",
      { class: "grid" },
      upright(x(time)),
      svg("text", { x: `${x(time)}%`, y: "100%", dy: 16, "text-anchor": "middle" }, label),
    ),
  );
  return svg(
    "svg",
    {
      "aria-hidden": "true",
      class: axis.ticks.some(({ label }) => label.length > 5) ? "long" : "",
    },
    ...values,
    ...times,
    curves,
    ...limits.map((limit) => limitLine(limit, y)),
    marked ? svg("g", { class: "cursor" }, upright(x((marked.start + marked.end) / 2))) : null,
  );
}

/** @param {number} percent */
function across(percent) {
  return svg("line", { x1: 0, x2: "100%", y1: `${percent}%`, y2: `${percent}%` });
}

/** @param {number} percent */
function upright(percent) {
  return svg("line", { x1: `${percent}%`, x2: `${percent}%`, y1: 0, y2: "100%" });
}

/**
 * @param {Limit} limit
 * @param {Scale} y
 */
function limitLine({ name, level, severity }, y) {
  if (level === null) return null;
  const label = svg("text", { x: 4, y: `${y(level)}%`, dy: -4 }, name);
  return svg("g", { class: `limit ${SEVERITY_COLOURS[severity]}` }, across(y(level)), label);
}

/**
 * Nothing is drawn across a time without readings.
 * @param {Step[]} steps
 */
function unbrokenRuns(steps) {
  /** @type {Step[][]} */
  const runs = [];
  steps.forEach((step, index) => {
    if (step.start > (steps[index - 1]?.end ?? -Infinity)) runs.push([]);
    runs.at(-1)?.push(step);
  });
  return runs;
}

/** @param {number[][]} corners */
function through(corners) {
  return `M${corners.map((corner) => corner.map((part) => part.toFixed(2)).join(" ")).join("L")}`;
}

/**
 * @param {Step[]} run
 * @param {Scale} x
 * @param {Scale} y
 */
function band(run, x, y) {
  const edge = (/** @type {"min" | "max"} */ side) =>
    run.flatMap((step) => [step.start, step.end].map((time) => [x(time), y(step[side])]));
  return `${through([...edge("max"), ...edge("min").reverse()])}Z`;
}

/**
 * It reaches the run's ends, so that a lone step shows too.
 * @param {Step[]} run
 * @param {Scale} x
 * @param {Scale} y
 */
function mean(run, x, y) {
  const corners = run.flatMap(({ start, end, mean }, index) => {
    const times = [(start + end) / 2];
    if (index === 0) times.unshift(start);
    if (index === run.length - 1) times.push(end);
    return times.map((time) => [x(time), y(mean)]);
  });
  return through(corners);
}

/**
 * A range that holds the values with a margin, and round numbers within it.
 * @param {number[]} values
 */
function valueAxis(values) {
  const [least, most] = values.length > 0 ? [Math.min(...values), Math.max(...values)] : [0, 1];
  const size = Math.abs(most);
  // Below a millionth of a millionth, the ticks would be the same number.
  const margin = most > least ? Math.max(0.08 * (most - least), size * 1e-12) : size / 100 || 1;
  const [low, high] = [least - margin, most + margin];
  const rough = (high - low) / 6;
  const power = 10 ** Math.floor(Math.log10(rough));
  const spacing = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const decimals = Math.min(20, Math.max(0, -Math.floor(Math.log10(spacing))));
  const ticks = [];
  for (let count = Math.ceil(low / spacing); count * spacing <= high; count++) {
    ticks.push({ value: count * spacing, label: (count * spacing).toFixed(decimals) });
  }
  return { low, high, ticks };
}

/**
 * Round times of the browser's zone.
 * @param {number} since
 * @param {number} until
 * @param {number} most
 */
function timeTicks(since, until, most) {
  const spacing = TICK_SPACINGS.find((each) => (until - since) / each <= most) ?? 14 * DAY;
  const ticks = [];
  const midnight = new Date(new Date(since).setHours(0, 0, 0, 0));
  for (let passed = 0; ; passed += spacing) {
    // Counted on the local clock, which keeps them round when summer time begins or ends.
    const date = new Date(new Date(midnight).setMilliseconds(passed));
    if (date.getTime() > until) return ticks;
    if (date.getTime() < since) continue;
    const time = date.toTimeString().slice(0, spacing < MINUTE ? 8 : 5);
    ticks.push({ time: date.getTime(), label: passed % DAY === 0 ? DATE.format(date) : time });
  }
}
