// What the daemon sends, and how it is asked.

import { asQuery } from "./choice.js";

/** @import { Choice } from "./choice.js" */

/** @typedef {"good" | "stale" | "bad"} Quality */
/** @typedef {"info" | "warning" | "critical"} Severity */

/**
 * @typedef {object} View
 * @property {string} gateway
 * @property {string} version
 * @property {Bus[]} buses
 * @property {Device[]} devices
 * @property {Record<string, { queued: number, lost: number, reason?: string }>} outputs
 * @property {Alarm[]} alarms The gravest and newest. Each device counts all of its own.
 * @property {Tree | null} tree Of the chosen device.
 * @property {Opened | null} opened The point whose history is open.
 * @property {Values} values
 * @property {number} events_revision
 */

/**
 * @typedef {object} Bus
 * @property {string} name
 * @property {string} link
 * @property {boolean} connected
 * @property {string | null} reason
 * @property {number} load
 * @property {boolean} overloaded
 */

/**
 * @typedef {object} Device
 * @property {string} name
 * @property {string} bus
 * @property {string} profile
 * @property {number} unit
 * @property {boolean | null} online
 * @property {string | null} reason
 * @property {number | null} response_time
 * @property {number} missed_polls
 * @property {Record<string, number>} errors
 * @property {Record<Quality, number>} points
 * @property {number} alarms
 * @property {Severity | null} severity Of its gravest alarm.
 * @property {string[]} alarm_names Of the first few.
 * @property {string[]} lost The sub-devices that it cannot reach.
 * @property {string | null} offline_since
 * @property {Headline[]} headlines
 */

/**
 * @typedef {object} Branch
 * @property {string} name
 * @property {number} points
 * @property {number} alarms
 * @property {number} lost
 * @property {Branch[]} [branches] Given along the way to the chosen block.
 */

/** @typedef {{ groups: Branch[], blocks: Branch[] }} Tree */
/** @typedef {{ name: string, words: string, level: number | null, severity: Severity }} Limit */
/** @typedef {{ row: Row | null, description: string, unit: string, limits: Limit[] }} Opened */

/**
 * @typedef {object} Alarm
 * @property {string} device
 * @property {string} point
 * @property {string} name
 * @property {string} [condition] Of a limit alarm.
 * @property {string} words Its value and limit, or else its description.
 * @property {Severity} severity
 * @property {string} since
 * @property {Quality} quality
 */

/**
 * @typedef {object} Values
 * @property {Row[]} rows
 * @property {number} page
 * @property {number} skipped
 * @property {number} matches
 * @property {{ shown: Chart[], more: boolean }} charts
 */

/**
 * @typedef {object} Headline
 * @property {string} point
 * @property {string} description
 * @property {string} text
 * @property {number | null} number
 * @property {boolean} has_history
 * @property {string} unit
 * @property {Quality} quality
 * @property {boolean} raised
 */

/** @typedef {Headline & RowDetails} Row */

/**
 * @typedef {object} RowDetails
 * @property {string} device
 * @property {number} age
 * @property {string | null} assumed
 * @property {(number | null)[]} trend
 */

/** @typedef {{ order: number, value: string | null }} Bar */
/** @typedef {{ device: string, name: string, unit: string, age: number, stale: boolean }} Head */
/** @typedef {Head & ({ samples: number[] } | { bars: Bar[] })} Chart */
/** @typedef {{ time: string, device: string, label: string, words: string }} Happening */

/**
 * @typedef {object} History
 * @property {string} since
 * @property {string} until
 * @property {number} step_seconds
 * @property {{ point: string, unit: string, steps: StoredStep[] }[]} series
 */

/** @typedef {{ time: string, min: number, mean: number, max: number }} StoredStep */

const PATIENCE_MS = 5000;

/** The daemon, or a proxy before it, answered with an error. */
export class Refused extends Error {}

/** The config has no `[output.history]`. */
export class HistoryOff extends Refused {}

/**
 * @param {string} path
 * @param {Record<string, string | number>} fields
 */
async function ask(path, fields) {
  // Built anew, because `fetch` refuses the page's own address if that holds a login.
  const url = new URL(`${path}?${asQuery(fields)}`, location.origin + location.pathname);
  const reply = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (reply.ok) return reply.json();
  if (reply.status === 401) throw new Refused("The gateway wants its token again: reload the page");
  // A proxy's error is not JSON.
  const { error, history } = await reply.json().catch(() => ({}));
  if (history === "off") throw new HistoryOff();
  throw new Refused(`The gateway answers with error ${reply.status}${error ? `: ${error}` : ""}`);
}

/** @param {unknown} error */
export function causeOf(error) {
  return error instanceof Refused ? error.message : "The gateway does not answer";
}

/** @type {(choice: Choice) => Promise<View>} */
export const askForView = (choice) => ask("page/view", choice);

/** @type {(device: string) => Promise<Happening[]>} */
export const askForEvents = (device) => ask("page/events", { device });

/** @type {(device: string, point: string, since: string) => Promise<History>} */
export const askForHistory = (device, point, since) => ask("api/history", { device, point, since });
