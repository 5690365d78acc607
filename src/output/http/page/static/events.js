// The list of recent events.

import { html, tag } from "./dom.js";
import { clock } from "./words.js";

/** @import { Happening } from "./daemon.js" */

/** @type {Record<string, string>} */
const COLOURS = {
  critical: "alarm",
  warning: "warn",
  info: "accent",
  offline: "alarm",
  cleared: "good",
  online: "good",
  change: "accent",
  write: "accent",
};

/** @param {Happening[]} happenings */
export function events(happenings) {
  if (happenings.length === 0) return [html("li", { class: "empty" }, "Nothing has happened yet.")];
  return happenings.map(({ time, device, label, words }) =>
    html(
      "li",
      {},
      tag(COLOURS[label] ?? "", label),
      html("p", { class: "prose" }, html("b", { class: "prose" }, device), html("bdi", {}, words)),
      html("time", { class: "soft", datetime: time, title: time }, clock(time)),
    ),
  );
}
