// A device's own view: its heading, and the tree of its blocks and sub-devices.

import { linkTo } from "./choice.js";
import { html, tag } from "./dom.js";
import { condition, headlines, needsAttention } from "./overview.js";
import { counted, firstOf, listed, milliseconds, sum } from "./words.js";

/** @import { Choice } from "./choice.js" */
/** @import { Branch, Device, Tree, View } from "./daemon.js" */

/**
 * @param {View} view
 * @param {string} chosen
 */
export function heading({ devices }, chosen) {
  const troubled = devices.filter((device) => device.name !== chosen && needsAttention(device));
  const others = troubled.map(({ name }) => name);
  const back = html(
    "p",
    { class: "back" },
    html("a", { class: "accent", href: linkTo({}) }, "‹ All devices"),
    others.length > 0 &&
      html("span", { class: "prose warn" }, `Also look at ${firstOf(others, 3)}`),
  );
  const device = devices.find(({ name }) => name === chosen);
  if (!device) return [back];
  const { colour, words } = condition(device);
  const about = html(
    "div",
    {},
    html("div", { class: "title" }, html("h2", { class: "prose" }, chosen), tag(colour, words)),
    html("p", { class: "prose soft" }, `${device.profile} · unit ${device.unit} on ${device.bus}`),
    html("p", { class: "soft" }, health(device)),
  );
  return [back, html("div", { class: "card about" }, about, headlines(device))];
}

/** @param {Device} device */
function health({ online, points, errors, response_time: responseTime, missed_polls: missed }) {
  return listed([
    counted(sum(Object.values(points)), "point"),
    points.stale && `${points.stale} stale`,
    points.bad && `${points.bad} bad`,
    online && responseTime !== null && milliseconds(responseTime),
    ...Object.entries(errors).map(
      ([kind, count]) => count && counted(count, `${kind.replace("_", " ")} error`),
    ),
    missed && counted(missed, "missed poll"),
  ]);
}

/**
 * @param {Tree} tree
 * @param {Choice} choice
 */
export function tree({ groups, blocks }, choice) {
  const { device, block, group } = choice;
  const points = sum([...groups, ...blocks].map((branch) => branch.points));
  const all = { name: "All values", points, alarms: 0, lost: 0 };
  const top = [
    entry(all, { device }, !block && !group),
    ...groups.map((each) => entry(each, { device, group: each.name }, each.name === group)),
  ];
  const list = html("ul", {}, ...top.map((link) => html("li", {}, link)));
  return blocks.length > 0 ? [list, ...level(blocks, "", choice)] : [list];
}

/**
 * The branches of one block. Numbered ones lie side by side, since a battery has hundreds.
 * @param {Branch[]} branches
 * @param {string} parent Empty, or a block's path and a dot.
 * @param {Choice} choice
 * @returns {Element[]}
 */
function level(branches, parent, choice) {
  const link = (/** @type {Branch} */ branch) => {
    const block = parent + branch.name;
    return entry(branch, { device: choice.device, block }, block === choice.block);
  };
  const inner = (/** @type {Branch} */ branch) =>
    branch.branches ? level(branch.branches, `${parent}${branch.name}.`, choice) : [];
  if (branches.every(({ name }) => /^\d+$/.test(name))) {
    const numbers = branches.map((branch) => html("li", {}, link(branch)));
    return [html("ul", { class: "numbers" }, ...numbers), ...branches.flatMap(inner)];
  }
  const named = branches.map((branch) => html("li", {}, link(branch), ...inner(branch)));
  return [html("ul", {}, ...named)];
}

/**
 * @param {Branch} branch
 * @param {Partial<Choice>} target
 * @param {boolean} isChosen
 */
function entry({ name, points, alarms, lost, branches }, target, isChosen) {
  const trouble = lost > 0 ? `${lost} lost` : alarms > 0 ? counted(alarms, "alarm") : "";
  const label = [target.block ?? name, trouble || counted(points, "point")].join(": ");
  return html(
    "a",
    {
      class: `${trouble && "troubled"} ${branches ? "open" : ""}`,
      href: linkTo(target),
      title: label,
      "aria-label": label,
      "aria-current": `${isChosen}`,
    },
    html("span", { class: "name" }, name),
    html("span", { class: "count soft" }, trouble || points.toLocaleString("en")),
  );
}
