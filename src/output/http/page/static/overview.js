// The buses, each with a card for each of its devices.

import { linkTo, linkToHistory } from "./choice.js";
import { breakable, html, name, svg, tag } from "./dom.js";
import { counted, firstOf, sum } from "./words.js";

/** @import { Bus, Device, Headline, View } from "./daemon.js" */

/** With more devices, those in trouble leave their buses, or a long bus would hide the next. */
const MOST_IN_SIGHT = 8;
const UNTROUBLED = 4;

export const SEVERITY_COLOURS = { critical: "alarm", warning: "warn", info: "accent" };

/** @param {View} view */
export function summary({ devices }) {
  const online = devices.filter((device) => device.online).length;
  const points = sum(devices.flatMap((device) => Object.values(device.points)));
  return `${online} of ${counted(devices.length, "device")} online · ${counted(points, "point")}`;
}

/**
 * How a device is doing. The lower its rank, the sooner it is listed.
 * @param {Device} device
 */
export function condition({ online, alarms, severity, lost }) {
  const standing = counted(alarms, "alarm");
  if (online === false) return { rank: 0, colour: "alarm", words: "offline" };
  if (severity === "critical") return { rank: 1, colour: "alarm", words: standing };
  if (severity === "warning") return { rank: 2, colour: "warn", words: standing };
  if (lost.length > 0) return { rank: 2, colour: "warn", words: `${lost.length} lost` };
  if (severity === "info") return { rank: 3, colour: "accent", words: standing };
  if (online === null) return { rank: UNTROUBLED, colour: "soft", words: "waiting" };
  return { rank: UNTROUBLED, colour: "good", words: "online" };
}

/** @param {Device} device */
export const needsAttention = (device) => condition(device).rank < UNTROUBLED;

/**
 * What is in trouble comes first, and the rest keeps the config's order.
 * @param {View} view
 */
export function buses(view) {
  const ranked = [...view.devices].sort((a, b) => condition(a).rank - condition(b).rank);
  const apart = ranked.length > MOST_IN_SIGHT ? ranked.filter(needsAttention) : [];
  const rest = ranked.slice(apart.length);
  const rank = (/** @type {Bus} */ bus) =>
    Math.min(
      UNTROUBLED,
      ...rest.filter((each) => each.bus === bus.name).map((each) => condition(each).rank),
    );
  const boxes = [...view.buses]
    .sort((a, b) => rank(a) - rank(b))
    .map((bus) =>
      html(
        "div",
        { class: "card bus" },
        html("header", {}, name("h2", "", bus.name), load(bus), name("p", "link soft", bus.link)),
        bus.overloaded && html("p", { class: "warn" }, "Overloaded: polls come late"),
        html("ul", {}, ...rest.filter((device) => device.bus === bus.name).map(card)),
      ),
    );
  if (apart.length === 0) return boxes;
  const header = html("header", {}, html("h2", {}, "In trouble"));
  return [
    html("div", { class: "card bus apart" }, header, html("ul", {}, ...apart.map(card))),
    ...boxes,
  ];
}

/** @param {Bus} bus */
function load(bus) {
  if (!bus.connected) return tag(bus.reason ? "alarm" : "soft", "not connected");
  const percent = Math.round(bus.load * 100);
  const bar = svg("rect", { class: bus.overloaded ? "full" : "", width: `${percent}%`, height: 5 });
  return html(
    "p",
    { class: "load soft" },
    `${percent}% load`,
    svg("svg", { "aria-hidden": "true" }, bar),
  );
}

/** @param {Device} device */
function card(device) {
  const { colour, words } = condition(device);
  const link = html("a", { class: "cover", href: linkTo({ device: device.name }) }, device.name);
  const troubles = [
    device.online === false && device.reason,
    device.lost.length > 0 && `Lost: ${firstOf(device.lost, 3)}`,
    device.alarms > 0 && firstOf(device.alarm_names, 2, device.alarms),
  ];
  return html(
    "li",
    { class: "device", "data-colour": colour },
    html("div", { class: "title" }, html("h3", { class: "prose" }, link), tag(colour, words)),
    name("p", "soft", `${device.profile} · unit ${device.unit}`),
    headlines(device),
    ...troubles.map(
      (text) => text && html("p", { class: `trouble prose ${colour}` }, ...breakable(text)),
    ),
  );
}

/** @param {Device} device */
export function headlines(device) {
  const each = device.headlines.map((value) => headline(device.name, value));
  return html("div", { class: "headlines" }, ...each);
}

/**
 * @param {string} device
 * @param {Headline} headline
 */
function headline(device, { point, description, text, unit, quality, raised, has_history }) {
  const reading = html(
    "span",
    { class: "prose" },
    html("bdi", { class: raised ? "value alarm" : "value" }, quality === "bad" ? "no value" : text),
    unit && html("bdi", { class: "unit soft" }, unit),
    quality === "stale" && html("span", { class: "spoken" }, "stale"),
  );
  const attributes = {
    class: `headline ${quality === "good" ? "" : quality}`,
    title: quality === "bad" ? text : description,
    ...(has_history && { href: linkToHistory(device, point) }),
  };
  return html("a", attributes, html("span", { class: "name soft" }, point), reading);
}
