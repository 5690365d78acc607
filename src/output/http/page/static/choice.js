// What the user has chosen to see. It lives in the address, so a view can be kept or sent on.

/**
 * @typedef {object} Choice
 * @property {string} device Empty for all.
 * @property {string} block A branch of the device's tree, such as `battery.1`.
 * @property {string} group A group of the points that are in no block.
 * @property {string} search
 * @property {number} page
 * @property {string} point Whose history is open.
 * @property {string} of That point's device.
 * @property {string} span How far back its history goes.
 */

/** @type {Partial<Choice>} */
export const NO_HISTORY = { point: "", of: "", span: "" };

/** @returns {Choice} */
export function currentChoice() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const text = (/** @type {string} */ key) => fields.get(key) ?? "";
  const page = Number(text("page"));
  return {
    device: text("device"),
    block: text("block"),
    group: text("group"),
    search: text("search"),
    page: Number.isSafeInteger(page) && page > 0 ? page : 0,
    point: text("point"),
    of: text("of"),
    span: text("span"),
  };
}

/** @param {Record<string, string | number>} fields */
export function asQuery(fields) {
  const given = Object.entries(fields).filter(([, value]) => value);
  return String(new URLSearchParams(given.map(([key, value]) => [key, String(value)])));
}

/**
 * Never a bare `#`, which would scroll to the top.
 * @param {Partial<Choice>} choice
 */
export function linkTo(choice) {
  return `#${asQuery(choice) || "all"}`;
}

/**
 * Opens a point's history over what is shown now.
 * @param {string} device
 * @param {string} point
 */
export function linkToHistory(device, point) {
  return linkTo({ ...currentChoice(), ...NO_HISTORY, point, of: device });
}

/**
 * Leaves no step for Back, since this runs for each key typed.
 * @param {Partial<Choice>} change
 */
export function choose(change) {
  location.replace(linkTo({ ...currentChoice(), ...change }));
}
