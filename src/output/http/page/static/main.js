// Asks the daemon for what is on screen each second, and says so when it does not answer.

import { attention } from "./attention.js";
import { charts } from "./charts.js";
import { choose, currentChoice, linkTo } from "./choice.js";
import { askForEvents, askForView, causeOf } from "./daemon.js";
import { heading, tree } from "./device.js";
import { find, html, show } from "./dom.js";
import { events } from "./events.js";
import { drawHistory } from "./history.js";
import { buses, summary } from "./overview.js";
import { range, rows } from "./values.js";
import { clock, span, sum } from "./words.js";

/** @import { Choice } from "./choice.js" */
/** @import { View } from "./daemon.js" */

const REFRESH_MS = 1000;
/** A hidden tab only keeps the count of alarms and offline devices in its title. */
const HIDDEN_REFRESH_MS = 15000;

const part = (/** @type {string} */ id) => find(id, HTMLElement);
const searchField = find("search", HTMLInputElement);
const deviceMenu = find("device", HTMLSelectElement);
const previousButton = find("previous", HTMLButtonElement);
const nextButton = find("next", HTMLButtonElement);

/** @type {{ view: View, choice: Choice, time: number, uptime: number } | undefined} */
let lastHeard;
/** Which device's events are shown, and as of which revision. */
let eventsShown = "";
/** Where the list of all devices was left. */
let overviewScroll = 0;
/** Ends the wait for the next refresh. */
let hurry = () => {};

/**
 * @param {View} view
 * @param {Choice} choice
 */
function draw(view, choice) {
  const { device } = choice;
  const { values } = view;
  show(part("gateway"), view.gateway);
  show(part("version"), view.version);
  show(part("summary"), summary(view));
  fillOrHide("heading", device ? heading(view, device) : []);
  fillOrHide("alarms", attention(view, device));
  fillOrHide("buses", device || choice.search ? [] : buses(view));
  fillOrHide("tree", view.tree ? tree(view.tree, choice) : []);
  show(part("listed"), choice.block || choice.group || "Values");
  show(part("range"), range(values));
  show(part("values"), ...rows(view, choice));
  fillOrHide("charts", values.charts.shown.length > 0 ? charts(values) : []);
  previousButton.disabled = values.page === 0;
  nextButton.disabled = values.skipped + values.rows.length >= values.matches;
  const names = new Set(["", ...view.devices.map(({ name }) => name), device]);
  show(deviceMenu, ...[...names].map((value) => html("option", { value }, value || "All devices")));
  if (deviceMenu.value !== device) deviceMenu.value = device;
  drawHistory(view.opened, choice);
}

/**
 * @param {string} id
 * @param {Element[]} children
 */
function fillOrHide(id, children) {
  show(part(id), ...children);
  part(id).hidden = children.length === 0;
}

/**
 * Takes the eye and the focus to what a link has chosen, which may be out of sight.
 * @param {Choice} before
 * @param {Choice} choice
 */
function reveal(before, choice) {
  const number = part("tree").querySelector(".numbers [aria-current=true]");
  const numbers = number?.closest("ul");
  if (choice.block !== before.block && number instanceof HTMLElement && numbers) {
    const below = number.offsetTop - numbers.scrollTop;
    if (below < 0 || below > numbers.clientHeight) numbers.scrollTop = number.offsetTop;
  }
  if (choice.device !== before.device) {
    if (choice.device === "") return window.scrollTo(0, overviewScroll);
    window.scrollTo(0, 0);
    // The arrow keys change the menu, and must be able to go on.
    if (document.activeElement !== deviceMenu) part("heading").focus({ preventScroll: true });
  } else if (choice.block !== before.block || choice.group !== before.group) {
    const { top } = part("list").getBoundingClientRect();
    if (top < 0 || top > 0.8 * window.innerHeight) {
      part("tree").querySelector("[aria-current=true]")?.scrollIntoView();
    }
  }
}

/** @param {string | null} trouble */
function drawContact(trouble) {
  const devices = lastHeard?.view.devices ?? [];
  const standing = sum(devices.map(({ alarms, online }) => alarms + Number(online === false)));
  const mark = trouble ? "No contact · " : standing ? `(${standing}) ` : "";
  const place = [lastHeard?.choice.device, lastHeard?.view.gateway, "pollgate"];
  document.title = mark + place.filter(Boolean).join(" · ");
  document.body.classList.toggle("lost", trouble !== null);
  part("contact").className = trouble ? "tag alarm" : "tag good";
  show(part("contact"), trouble ? "no contact" : "live");
  part("lost").hidden = trouble === null;
  show(part("lost"), trouble);
}

/** @param {string} cause */
function drawLost(cause) {
  if (!lastHeard) return drawContact(`${cause}.`);
  const { view, choice, time, uptime } = lastHeard;
  // The wall clock may step back, and the other may stand still while the computer sleeps.
  const silence = Math.max(Date.now() - time, performance.now() - uptime) / 1000;
  const old = structuredClone(view);
  for (const row of old.opened?.row ? [...old.values.rows, old.opened.row] : old.values.rows) {
    row.age += silence;
    if (row.quality === "good") row.quality = "stale";
  }
  for (const chart of old.values.charts.shown) {
    chart.age += silence;
    chart.stale = true;
  }
  draw(old, choice);
  drawContact(`${cause}. All below is from ${clock(time)}, ${span(silence)} ago.`);
}

async function refresh() {
  const choice = currentChoice();
  const view = await askForView(choice);
  const before = lastHeard?.choice ?? { ...choice, block: "" };
  if (before.device === "") overviewScroll = window.scrollY;
  lastHeard = { view, choice, time: Date.now(), uptime: performance.now() };
  draw(view, choice);
  reveal(before, choice);
  drawContact(null);
  const eventsWanted = `${view.events_revision} ${choice.device}`;
  if (eventsShown !== eventsWanted) {
    show(part("events"), ...events(await askForEvents(choice.device)));
    eventsShown = eventsWanted;
  }
}

/** One request at a time, so that quick typing cannot pile them up or show an older answer last. */
async function keepFresh() {
  for (;;) {
    const due = new Promise((resolve) => {
      hurry = () => resolve(undefined);
      setTimeout(resolve, document.hidden ? HIDDEN_REFRESH_MS : REFRESH_MS);
    });
    await refresh().catch((error) => drawLost(causeOf(error)));
    await due;
  }
}

/** @param {number} step */
function turnPage(step) {
  choose({ page: Math.max(0, (lastHeard?.view.values.page ?? 0) + step) });
}

function followAddress() {
  const { search } = currentChoice();
  if (searchField.value !== search) searchField.value = search;
  hurry();
}

searchField.addEventListener("input", () => choose({ search: searchField.value, page: 0 }));
deviceMenu.addEventListener("change", () =>
  location.assign(linkTo({ device: deviceMenu.value, search: searchField.value })),
);
previousButton.addEventListener("click", () => turnPage(-1));
nextButton.addEventListener("click", () => turnPage(1));
window.addEventListener("hashchange", followAddress);
document.addEventListener("visibilitychange", () => hurry());
followAddress();
keepFresh();
