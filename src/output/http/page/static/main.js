// Asks the daemon for what is on screen each second, and says so when it does not answer.

import { charts } from "./charts.js";
import { choose, currentChoice } from "./choice.js";
import { askForEvents, askForView, Refused } from "./daemon.js";
import { find, html, show } from "./dom.js";
import { events } from "./events.js";
import { alarmCount, alarms, buses, outputTrouble, summary } from "./overview.js";
import { range, rows } from "./values.js";
import { clock, span } from "./words.js";

/** @import { View } from "./daemon.js" */

const REFRESH_MS = 1000;
/** A hidden tab only keeps the count of alarms in its title. */
const HIDDEN_REFRESH_MS = 15000;

const part = (/** @type {string} */ id) => find(id, HTMLElement);
const searchField = find("search", HTMLInputElement);
const deviceMenu = find("device", HTMLSelectElement);
const previousButton = find("previous", HTMLButtonElement);
const nextButton = find("next", HTMLButtonElement);

/** @type {{ view: View, time: number, uptime: number } | undefined} */
let lastHeard;
/** Which device's events are shown, and as of which revision. */
let eventsShown = "";
/** Ends the wait for the next refresh. */
let hurry = () => {};

/** @param {View} view */
function draw(view) {
  const choice = currentChoice();
  const { device } = choice;
  const { values } = view;
  show(part("gateway"), view.gateway);
  show(part("version"), view.version);
  show(part("summary"), summary(view));
  show(part("alarms"), alarms(view), ...outputTrouble(view));
  show(part("buses"), ...buses(view, device));
  show(part("range"), range(values));
  show(part("values"), ...rows(view, choice));
  show(part("charts"), ...charts(values));
  part("charts").hidden = values.charts.shown.length === 0;
  previousButton.disabled = values.page === 0;
  nextButton.disabled = values.skipped + values.rows.length >= values.matches;
  const names = new Set(["", ...view.devices.map(({ name }) => name), device]);
  show(deviceMenu, ...[...names].map((value) => html("option", { value }, value || "All devices")));
  if (deviceMenu.value !== device) deviceMenu.value = device;
}

/** @param {string | null} trouble */
function drawContact(trouble) {
  const standing = lastHeard ? alarmCount(lastHeard.view) : 0;
  const mark = trouble ? "No contact · " : standing ? `(${standing}) ` : "";
  document.title = `${mark}${lastHeard ? `${lastHeard.view.gateway} · ` : ""}pollgate`;
  document.body.classList.toggle("lost", trouble !== null);
  part("contact").className = trouble ? "tag alarm" : "tag good";
  show(part("contact"), trouble ? "no contact" : "live");
  part("lost").hidden = trouble === null;
  show(part("lost"), trouble);
}

/** @param {string} cause */
function drawLost(cause) {
  if (!lastHeard) return drawContact(`${cause}.`);
  const { view, time, uptime } = lastHeard;
  // The wall clock may step back, and the other may stand still while the computer sleeps.
  const silence = Math.max(Date.now() - time, performance.now() - uptime) / 1000;
  const old = structuredClone(view);
  for (const row of old.values.rows) {
    row.age += silence;
    if (row.quality === "good") row.quality = "stale";
  }
  for (const chart of old.values.charts.shown) {
    chart.age += silence;
    chart.stale = true;
  }
  draw(old);
  drawContact(`${cause}. All below is from ${clock(time)}, ${span(silence)} ago.`);
}

async function refresh() {
  const choice = currentChoice();
  const view = await askForView(choice);
  lastHeard = { view, time: Date.now(), uptime: performance.now() };
  draw(view);
  drawContact(null);
  const eventsWanted = `${view.history_revision} ${choice.device}`;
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
    await refresh().catch((error) =>
      drawLost(error instanceof Refused ? error.message : "The gateway does not answer"),
    );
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

/**
 * On a small screen, what a link has chosen would otherwise change out of sight.
 * @param {MouseEvent} event
 */
function revealValues({ target }) {
  const isLink = target instanceof Element && target.closest("a");
  const outOfSight = part("values").getBoundingClientRect().top > 0.8 * window.innerHeight;
  if (isLink && outOfSight) part("tools").scrollIntoView();
}

part("alarms").addEventListener("click", revealValues);
part("buses").addEventListener("click", revealValues);
searchField.addEventListener("input", () => choose({ search: searchField.value }));
deviceMenu.addEventListener("change", () => choose({ device: deviceMenu.value }));
previousButton.addEventListener("click", () => turnPage(-1));
nextButton.addEventListener("click", () => turnPage(1));
window.addEventListener("hashchange", followAddress);
document.addEventListener("visibilitychange", () => hurry());
followAddress();
keepFresh();
