// Standing alarms, and the buses with their devices.

import { linkTo } from "./choice.js";
import { html, name, svg, tag } from "./dom.js";
import { clock, counted, listed, milliseconds } from "./words.js";

/** @import { Alarm, Bus, Device, View } from "./daemon.js" */

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** @param {View} view */
export const alarmCount = (view) => sum(view.devices.map((device) => device.alarms));

/** @param {View} view */
export function summary({ devices }) {
  const online = devices.filter((device) => device.online).length;
  const points = sum(devices.flatMap((device) => Object.values(device.points)));
  return `${online} of ${counted(devices.length, "device")} online · ${counted(points, "point")}`;
}

/** @param {View} view */
export function alarms(view) {
  const count = alarmCount(view);
  if (count === 0) {
    // A silent device may well have an alarm, so this is no all-clear.
    const unheard = view.devices.filter((device) => !device.online).length;
    return unheard
      ? notice("warn", `No alarms known, but no word from ${counted(unheard, "device")}`)
      : notice("good", "No standing alarms");
  }
  const header = html(
    "header",
    {},
    html("h2", { class: "alarm" }, counted(count, "standing alarm")),
    count > view.alarms.length && html("p", { class: "soft" }, `the newest ${view.alarms.length}`),
  );
  return html("div", { class: "card standing" }, header, html("ul", {}, ...view.alarms.map(alarm)));
}

/** @param {View} view */
export function outputTrouble({ outputs }) {
  return Object.entries(outputs)
    .filter(([, { lost }]) => lost > 0)
    .map(([kind, { lost }]) =>
      notice("warn", `The ${kind} output has lost ${counted(lost, "record")}`),
    );
}

/**
 * @param {string} colour
 * @param {string} text
 */
function notice(colour, text) {
  return html("p", { class: `card notice ${colour}` }, text);
}

/** @param {Alarm} alarm */
function alarm({ device, point, description, since, quality }) {
  const link = html(
    "a",
    { href: linkTo({ device, search: point }) },
    name("span", "point", point),
    name("span", "", device),
    name("span", "about soft", description),
    quality !== "good" && tag("warn", "unconfirmed"),
    html("time", { class: "soft", datetime: since }, `since ${clock(since)}`),
  );
  return html("li", {}, link);
}

/**
 * @param {View} view
 * @param {string} chosen
 */
export function buses(view, chosen) {
  return view.buses.map((bus) => {
    const devices = view.devices.filter((device) => device.bus === bus.name);
    return html(
      "div",
      { class: "card bus" },
      html("header", {}, name("h2", "", bus.name), load(bus), name("p", "link soft", bus.link)),
      bus.reason && html("p", { class: "prose alarm" }, bus.reason),
      bus.overloaded && html("p", { class: "warn" }, "Overloaded: polls come late"),
      html("ul", {}, ...devices.map((each) => html("li", {}, device(each, each.name === chosen)))),
    );
  });
}

/** @param {Device} device */
function errorsByKind({ errors }) {
  return listed(Object.entries(errors).map(([kind, count]) => count && `${kind}: ${count}`));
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

/**
 * @param {Device} device
 * @param {boolean} isChosen
 */
function device(device, isChosen) {
  const { online, points, response_time: responseTime } = device;
  const errors = sum(Object.values(device.errors));
  const facts = [
    counted(sum(Object.values(points)), "point"),
    points.stale && `${points.stale} stale`,
    points.bad && `${points.bad} bad`,
    online && responseTime !== null && milliseconds(responseTime),
    errors && counted(errors, "error"),
    device.missed_polls && counted(device.missed_polls, "missed poll"),
  ];
  const title = html(
    "div",
    { class: "title" },
    name("h3", "", device.name),
    online === null
      ? tag("soft", "waiting")
      : online
        ? tag("good", "online")
        : tag("alarm", "offline"),
  );
  return html(
    "a",
    {
      class: "device",
      href: linkTo(isChosen ? {} : { device: device.name }),
      "aria-current": `${isChosen}`,
    },
    title,
    name("p", "soft", `${device.profile} · unit ${device.unit}`),
    html("p", { class: "soft", title: errorsByKind(device) }, listed(facts)),
    device.alarms > 0 && html("p", { class: "alarm" }, counted(device.alarms, "alarm")),
    online === false && html("p", { class: "prose alarm" }, device.reason),
  );
}
