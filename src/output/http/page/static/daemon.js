// What the daemon sends, and how it is asked.

import { asQuery } from "./choice.js";

/** @import { Choice } from "./choice.js" */

/** @typedef {"good" | "stale" | "bad"} Quality */

/**
 * @typedef {object} View
 * @property {string} gateway
 * @property {string} version
 * @property {Bus[]} buses
 * @property {Device[]} devices
 * @property {Record<string, { queued: number, lost: number }>} outputs
 * @property {Alarm[]} alarms The newest. Each device counts all of its own.
 * @property {Values} values
 * @property {number} history_revision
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
 */

/**
 * @typedef {object} Alarm
 * @property {string} device
 * @property {string} point
 * @property {string} description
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
 * @typedef {object} Row
 * @property {string} device
 * @property {string} point
 * @property {string} description
 * @property {string} text
 * @property {string} unit
 * @property {Quality} quality
 * @property {number} age
 * @property {boolean} raised
 * @property {string | null} assumed
 * @property {(number | null)[]} trend
 */

/** @typedef {{ order: number, value: string | null }} Bar */
/** @typedef {{ device: string, name: string, unit: string, age: number, stale: boolean }} Head */
/** @typedef {Head & ({ samples: number[] } | { bars: Bar[] })} Chart */
/** @typedef {{ time: string, device: string, label: string, words: string }} Happening */

const PATIENCE_MS = 5000;

/** The daemon, or a proxy before it, answered with an error. */
export class Refused extends Error {}

/**
 * @param {string} path
 * @param {Partial<Choice>} choice
 */
async function ask(path, choice) {
  // Built anew, because `fetch` refuses the page's own address if that holds a login.
  const url = new URL(`page/${path}?${asQuery(choice)}`, location.origin + location.pathname);
  const reply = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (reply.status === 401) throw new Refused("The gateway wants its token again: reload the page");
  if (!reply.ok) throw new Refused(`The gateway answers with error ${reply.status}`);
  return reply.json();
}

/** @type {(choice: Choice) => Promise<View>} */
export const askForView = (choice) => ask("view", choice);

/** @type {(device: string) => Promise<Happening[]>} */
export const askForEvents = (device) => ask("events", { device });
