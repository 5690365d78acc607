// What the user has chosen to see. It lives in the address, so a view can be kept or sent on.

/** @typedef {{ device: string, search: string, page: number }} Choice */

/** @returns {Choice} */
export function currentChoice() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const page = Number(fields.get("page"));
  return {
    device: fields.get("device") ?? "",
    search: fields.get("search") ?? "",
    page: Number.isSafeInteger(page) && page > 0 ? page : 0,
  };
}

/** @param {Partial<Choice>} choice */
export function asQuery(choice) {
  const given = Object.entries(choice).filter(([, value]) => value);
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
 * Leaves no step in the history, since this runs for each key typed.
 * @param {Partial<Choice>} change
 */
export function choose(change) {
  location.replace(linkTo({ ...currentChoice(), page: 0, ...change }));
}
