// The list of values.

import { trend } from "./charts.js";
import { linkToHistory } from "./choice.js";
import { html, name } from "./dom.js";
import { span } from "./words.js";

/** @import { Choice } from "./choice.js" */
/** @import { Row, Values, View } from "./daemon.js" */

/** Values older than this say their age even while they are good, as settings often are. */
const NOTABLE_AGE = 10;

/** @param {Values} values */
export function range({ rows, skipped, matches }) {
  const [first, last, all] = [skipped + 1, skipped + rows.length, matches].map((number) =>
    number.toLocaleString("en"),
  );
  return matches ? `${first}–${last} of ${all}` : "";
}

/**
 * @param {View} view
 * @param {Choice} choice
 */
export function rows({ values, devices }, { device, block, group, search }) {
  if (values.rows.length > 0) return values.rows.map((each) => row(each, device === "", block));
  const isUnknown = device !== "" && !devices.some(({ name }) => name === device);
  const cause = search || block || group ? "No point matches." : "Nothing has been read yet.";
  return [html("li", { class: "empty" }, isUnknown ? "The config has no such device." : cause)];
}

/**
 * @param {Row} row
 * @param {boolean} withDevice
 * @param {string} block The list's heading gives it, so the row does not.
 */
function row(row, withDevice, block) {
  const point = block ? row.point.slice(block.length + 1) : row.point;
  const title = html(
    "p",
    { class: "title" },
    row.has_history
      ? html("a", { class: "name point cover", href: linkToHistory(row.device, row.point) }, point)
      : name("span", "point", point),
    row.assumed !== null &&
      html("span", { class: "tag soft", title: row.assumed, tabindex: 0 }, "assumed"),
  );
  const about = html(
    "p",
    { class: "name soft", title: row.description },
    withDevice && html("bdi", {}, row.device),
    withDevice && row.description && " · ",
    row.description,
  );
  return html(
    "li",
    { class: `row ${row.quality === "good" ? "" : row.quality}` },
    html(
      "div",
      { class: "label" },
      title,
      about,
      row.assumed && html("p", { class: "why prose soft" }, row.assumed),
    ),
    trend(row.trend),
    reading(row),
  );
}

/** @param {Row} row */
export function reading({ text, unit, quality, age, raised }) {
  const isStale = quality === "stale";
  return html(
    "div",
    { class: "reading prose" },
    html("bdi", { class: raised ? "value alarm" : "value" }, text),
    unit && html("bdi", { class: "unit soft" }, unit),
    isStale && html("p", { class: "age warn" }, `stale · ${span(age)} old`),
    !isStale && age >= NOTABLE_AGE && html("p", { class: "age soft" }, `${span(age)} ago`),
  );
}
