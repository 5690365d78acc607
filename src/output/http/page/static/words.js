// Counts, spans of time and times of day, as one would say them.

const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const MINUTE = new Intl.DateTimeFormat(undefined, { timeStyle: "short", hourCycle: "h23" });
const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/**
 * The first few of `count` names, as in `a, b and 3 more`.
 * @param {string[]} names
 * @param {number} most
 */
export function firstOf(names, most, count = names.length) {
  const shown = names.slice(0, most);
  return shown.join(", ") + (count > shown.length ? ` and ${count - shown.length} more` : "");
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * The facts that are given, in a line that breaks only between them.
 * @param {(string | false | 0 | null)[]} facts
 */
export function listed(facts) {
  const given = facts.filter((fact) => typeof fact === "string");
  return given.map((fact) => fact.replaceAll(" ", "\u00a0")).join("\u00a0· ");
}

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** @param {number} seconds */
export function milliseconds(seconds) {
  return `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
}

/**
 * In the browser's zone, with the date unless it is today's.
 * @param {string | number} time
 */
export function clock(time, { seconds = true } = {}) {
  const date = new Date(time);
  const isToday = DATE.format(date) === DATE.format();
  const timeOfDay = (seconds ? TIME : MINUTE).format(date);
  return isToday ? timeOfDay : `${DATE.format(date)} ${timeOfDay}`;
}
