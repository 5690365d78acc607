// What needs attention, by name: what is offline or lost, standing alarms, and failing outputs.

import { linkTo, linkToHistory } from "./choice.js";
import { breakable, html, tag } from "./dom.js";
import { SEVERITY_COLOURS } from "./overview.js";
import { clock, counted, firstOf, listed, sum } from "./words.js";

/** @import { Alarm, Bus, Device, View } from "./daemon.js" */

/**
 * @typedef {object} Trouble
 * @property {string} colour
 * @property {string} label
 * @property {string} owner A device or a bus.
 * @property {string} [subject]
 * @property {string | null} about
 * @property {string} [link]
 * @property {string | null} [since]
 * @property {boolean} [unconfirmed]
 */

/** The alarm by which a profile reports a lost sub-device. */
const OFFLINE_ALARM = ".offline_alarm";

/**
 * @param {View} view
 * @param {string} chosen Empty for all devices.
 */
export function attention(view, chosen) {
  const devices = view.devices.filter(({ name }) => chosen === "" || name === chosen);
  const offline = devices.filter(({ online }) => online === false);
  const alarms = view.alarms.map(alarm);
  const critical = alarms.filter(({ label }) => label === "critical");
  const troubles = [
    ...view.buses.flatMap((bus) => outages(bus, offline)),
    ...critical,
    ...devices.flatMap((device) => lostSubDevices(device, view.alarms)),
    ...alarms.slice(critical.length),
  ];
  if (chosen) return troubles.length > 0 ? [panel(devices, troubles, alarms.length)] : [];
  const first = troubles.length > 0 ? panel(devices, troubles, alarms.length) : allClear(devices);
  return [first, ...outputTrouble(view)];
}

/** @param {Device[]} devices */
function allClear(devices) {
  // A silent device may well have an alarm.
  const unheard = devices.filter(({ online }) => !online).map(({ name }) => name);
  return unheard.length > 0
    ? notice("warn", `No alarms known, but no word yet from ${firstOf(unheard, 5)}`)
    : notice("good", "No standing alarms");
}

/** @param {View} view */
function outputTrouble({ outputs }) {
  const notices = [];
  for (const [kind, { lost, reason }] of Object.entries(outputs)) {
    if (reason) notices.push(`The ${kind} output fails: ${reason}`);
    if (lost > 0) notices.push(`The ${kind} output has lost ${counted(lost, "record")}`);
  }
  return notices.map((text) => notice("warn", text));
}

/**
 * @param {string} colour
 * @param {string} text
 */
function notice(colour, text) {
  return html("p", { class: `card notice prose ${colour}` }, text);
}

/**
 * A bus that has gone is one line, however many devices it has.
 * @param {Bus} bus
 * @param {Device[]} allOffline
 * @returns {Trouble[]}
 */
function outages(bus, allOffline) {
  const offline = allOffline.filter((device) => device.bus === bus.name);
  if (!bus.connected && offline.length > 1) {
    const names = offline.map(({ name }) => name);
    const [subject, since] = [firstOf(names, 4), offline[0]?.offline_since];
    return [
      { colour: "alarm", label: "bus down", owner: bus.name, subject, about: bus.reason, since },
    ];
  }
  return offline.map((device) => ({
    colour: "alarm",
    label: "offline",
    owner: device.name,
    about: device.reason,
    link: linkTo({ device: device.name }),
    since: device.offline_since,
  }));
}

/**
 * Those that no alarm names already.
 * @param {Device} device
 * @param {Alarm[]} alarms
 * @returns {Trouble[]}
 */
function lostSubDevices({ name, lost }, alarms) {
  const named = new Set(alarms.filter(({ device }) => device === name).map(({ point }) => point));
  return lost
    .filter((block) => !named.has(block + OFFLINE_ALARM))
    .map((block) => ({
      colour: "warn",
      label: "lost",
      owner: name,
      subject: block,
      about: "Out of reach, so it has no values",
      link: linkTo({ device: name, block }),
    }));
}

/**
 * @param {Alarm} alarm
 * @returns {Trouble}
 */
function alarm({ device, point, name, condition, words, severity, since, quality }) {
  const block = point.slice(0, Math.max(0, point.lastIndexOf(".")));
  const place = linkTo(block ? { device, block } : { device, search: point });
  return {
    colour: SEVERITY_COLOURS[severity],
    label: severity,
    owner: device,
    subject: condition ? `${name} on ${point}` : point,
    about: words,
    link: condition ? linkToHistory(device, point) : place,
    since,
    unconfirmed: quality !== "good",
  };
}

/**
 * @param {Device[]} devices
 * @param {Trouble[]} troubles The gravest first.
 * @param {number} alarmsShown
 */
function panel(devices, troubles, alarmsShown) {
  const offline = devices.filter(({ online }) => online === false).length;
  const lost = sum(devices.map((device) => device.lost.length));
  const alarms = sum(devices.map((device) => device.alarms));
  const counts = [
    offline && `${counted(offline, "device")} offline`,
    lost && `${counted(lost, "sub-device")} lost`,
    alarms && counted(alarms, "standing alarm"),
  ];
  const header = html(
    "header",
    {},
    html("h2", {}, listed(counts)),
    alarms > alarmsShown && html("p", { class: "soft" }, `${alarmsShown} are listed`),
  );
  const attributes = { class: "card standing", "data-colour": troubles[0]?.colour ?? "" };
  return html("div", attributes, header, html("ul", {}, ...troubles.map(line)));
}

/** @param {Trouble} trouble */
function line({ colour, label, owner, subject, about, link, since, unconfirmed }) {
  const title = html(
    "span",
    { class: "subject prose" },
    html("b", { class: "prose" }, owner),
    " ",
    subject ? html("bdi", { class: "point" }, ...breakable(subject)) : null,
  );
  const parts = [
    tag(colour, label),
    title,
    html("span", { class: "about prose soft" }, about),
    unconfirmed ? tag("soft", "unconfirmed") : null,
    since ? html("time", { class: "soft", datetime: since }, `since ${clock(since)}`) : null,
  ];
  return html("li", {}, html("a", link ? { href: link } : {}, ...parts));
}
