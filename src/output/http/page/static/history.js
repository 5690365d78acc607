// The dialog that a value opens: its history, or its live course while history is off.

import { choose, currentChoice, NO_HISTORY } from "./choice.js";
import { askForHistory, causeOf, HistoryOff } from "./daemon.js";
import { find, html, name, show, tag } from "./dom.js";
import { SEVERITY_COLOURS } from "./overview.js";
import { plot } from "./plot.js";
import { reading } from "./values.js";
import { clock, span } from "./words.js";

/** @import { Choice } from "./choice.js" */
/** @import { History, Opened } from "./daemon.js" */
/** @import { Course, Step } from "./plot.js" */

const SPANS = { "1h": "Hour", "6h": "6 hours", "24h": "Day", "7d": "Week", "30d": "Month" };
const RELOAD_MS = 15_000;
/** Live readings further apart than this have a gap between them. */
const LIVE_GAP_MS = 3000;
const LIVE_SHORTEST_MS = 60_000;
const LIVE_LONGEST_MS = 900_000;
const OFF_NOTE =
  "History is off, so this shows the readings since you opened it. " +
  "Add [output.history] to the config to keep them.";

const part = (/** @type {string} */ id) => find(id, HTMLElement);
const dialog = find("history", HTMLDialogElement);
const chart = part("plot");

/**
 * @typedef {object} Shown
 * @property {string} device
 * @property {string} point
 * @property {string} span
 * @property {Opened | null} opened `null` if the config has no such point.
 * @property {Course | null} course
 * @property {boolean} isLive
 * @property {boolean} [lastWasGood] Of the live readings.
 * @property {string} note
 * @property {number} reloadAt
 * @property {number | null} cursor A time.
 */

/** @type {Shown | null} */
let shown = null;
/** Whether Back leads to this page without the dialog. */
let wasOpenedHere = false;

/**
 * @param {Opened | null} opened
 * @param {Choice} choice
 */
export function drawHistory(opened, choice) {
  // An answer from before the dialog was closed must not open it again.
  if (choice.point === "" || currentChoice().point === "") return;
  const [device, point] = [choice.of || choice.device, choice.point];
  const span = Object.hasOwn(SPANS, choice.span) ? choice.span : "1h";
  if (shown?.device !== device || shown.point !== point || shown.span !== span) {
    const empty = { course: null, isLive: false, note: "Loading…", reloadAt: 0, cursor: null };
    shown = { device, point, span, opened, ...empty };
  }
  shown.opened = opened;
  if (shown.isLive) addLiveReading(shown);
  else if (performance.now() >= shown.reloadAt) load(shown);
  if (!dialog.open) dialog.showModal();
  draw();
}

/** @param {Shown} wanted */
async function load(wanted) {
  wanted.reloadAt = performance.now() + RELOAD_MS;
  try {
    const history = await askForHistory(wanted.device, wanted.point, wanted.span);
    wanted.course = courseOf(history, wanted);
    wanted.note = wanted.course.steps.length > 0 ? "" : "Nothing was recorded in this time.";
  } catch (error) {
    wanted.isLive = error instanceof HistoryOff;
    wanted.note = wanted.isLive ? OFF_NOTE : `${causeOf(error)}.`;
    if (wanted.isLive) wanted.course = null;
  }
  draw();
}

/**
 * @param {History} history
 * @param {Shown} wanted
 * @returns {Course}
 */
function courseOf({ since, until, step_seconds: seconds, series }, { point }) {
  // A point has a series for each unit and scale that it has had. Today's is the last.
  const latest = series.filter((each) => each.point === point).at(-1);
  const steps = (latest?.steps ?? []).map(({ time, min, mean, max }) => {
    const start = Date.parse(time);
    return { start, end: start + 1000 * seconds, min, mean, max };
  });
  return { since: Date.parse(since), until: Date.parse(until), steps };
}

/** @param {Shown} live */
function addLiveReading(live) {
  const end = Date.now();
  const steps = (live.course?.steps ?? []).filter(({ start }) => start > end - LIVE_LONGEST_MS);
  const row = live.opened?.row;
  const value = row?.quality === "good" ? row.number : null;
  if (value !== null) {
    const last = steps.at(-1)?.end ?? 0;
    const start = live.lastWasGood && end - last < LIVE_GAP_MS ? last : end - 1;
    steps.push({ start, end, min: value, mean: value, max: value });
  }
  live.lastWasGood = value !== null;
  const since = steps[0]?.start ?? end;
  live.course = { since, until: Math.max(end, since + LIVE_SHORTEST_MS), steps };
}

function draw() {
  if (!shown) return;
  const { device, point, opened, course, isLive, note, cursor } = shown;
  const [steps, limits, unit] = [course?.steps ?? [], opened?.limits ?? [], opened?.unit ?? ""];
  const about = [device, opened?.description].filter(Boolean).join(" · ");
  const title = html("h2", { id: "history-point", class: "prose" }, point);
  const now = opened?.row ? reading(opened.row) : null;
  show(part("history-head"), html("div", {}, title, name("p", "soft", about)), now);
  const buttons = Object.entries(SPANS).map(([value, label]) =>
    html("button", { value, "aria-pressed": `${value === shown?.span}` }, label),
  );
  show(part("spans"), ...buttons);
  part("spans").hidden = isLive;
  show(part("history-note"), note);

  const marked = steps.find(({ start, end }) => cursor !== null && cursor >= start && cursor < end);
  const gap = cursor === null ? "" : `${clock(cursor)}: no readings`;
  const readout = marked ? describe(marked, unit) : gap;
  show(chart, course && steps.length > 0 && plot(course, limits, marked, chart.clientWidth - 70));
  show(part("readout"), readout || (steps.length > 0 && "Point at the chart to read it."));
  chart.setAttribute("aria-valuemax", `${steps.length}`);
  chart.setAttribute("aria-valuenow", `${marked ? steps.indexOf(marked) + 1 : 0}`);
  chart.setAttribute("aria-valuetext", readout || "No time is chosen");

  const limitFacts = limits.map(({ name, words, severity }) =>
    fact(name, words, tag(SEVERITY_COLOURS[severity], severity)),
  );
  show(part("history-facts"), ...extremes(steps, unit), ...limitFacts);
}

/**
 * @param {Step} step
 * @param {string} unit
 */
function describe(step, unit) {
  const { start, end, min, mean, max } = step;
  const values = min === max ? `${min} ${unit}` : `mean ${mean}, from ${min} to ${max} ${unit}`;
  return `${startOf(step)}, for ${span((end - start) / 1000)}: ${values}`;
}

/** @param {Step} step */
function startOf({ start, end }) {
  return clock(start, { seconds: end - start < 60_000 });
}

/**
 * @param {Step[]} steps
 * @param {string} unit
 */
function extremes(steps, unit) {
  if (steps.length === 0) return [];
  const lowest = steps.reduce((low, step) => (step.min < low.min ? step : low));
  const highest = steps.reduce((high, step) => (step.max > high.max ? step : high));
  return [
    fact("Lowest", `${lowest.min} ${unit}`, startOf(lowest)),
    fact("Highest", `${highest.max} ${unit}`, startOf(highest)),
  ];
}

/**
 * @param {string} label
 * @param {string} value
 * @param {Element | string} remark
 */
function fact(label, value, remark) {
  const lines = [html("p", { class: "value prose" }, value), html("p", { class: "soft" }, remark)];
  return html("div", {}, name("p", "soft", label), ...lines);
}

/** @param {PointerEvent} event */
function pointAt({ clientX }) {
  const box = chart.firstElementChild?.getBoundingClientRect();
  if (!shown?.course || !box) return;
  const { since, until } = shown.course;
  const share = (clientX - box.left) / box.width;
  shown.cursor = share >= 0 && share <= 1 ? since + share * (until - since) : null;
  draw();
}

/** @param {KeyboardEvent} event */
function moveCursor(event) {
  const far = Number.MAX_SAFE_INTEGER;
  const moves = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -far, End: far };
  const move = new Map(Object.entries(moves)).get(event.key);
  if (!shown?.course || !move || event.altKey) return;
  event.preventDefault();
  const { steps } = shown.course;
  const cursor = shown.cursor ?? Infinity;
  const from = steps.filter(({ end }) => end <= cursor).length;
  shown.cursor = steps[Math.min(steps.length - 1, Math.max(0, from + move))]?.start ?? null;
  draw();
}

function followAddress() {
  const isOpen = currentChoice().point !== "";
  if (isOpen && !shown) wasOpenedHere = true;
  if (isOpen) return;
  shown = null;
  dialog.close();
}

function leave() {
  if (currentChoice().point === "") return;
  if (wasOpenedHere) history.back();
  else choose(NO_HISTORY);
}

part("spans").addEventListener("click", ({ target }) => {
  if (target instanceof HTMLButtonElement) choose({ span: target.value });
});
part("close").addEventListener("click", () => dialog.close());
chart.addEventListener("pointermove", pointAt);
chart.addEventListener("pointerdown", pointAt);
chart.addEventListener("keydown", moveCursor);
dialog.addEventListener("close", leave);
window.addEventListener("hashchange", followAddress);
