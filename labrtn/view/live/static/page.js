// Keeps the live page up to date. It polls the server (state.py) for the state of the run. The answer has a stamp
// for each part of the page, and a part is fetched again only when its stamp has changed.
// The address after "#" names the trace or device that is shown. Without one, the page follows the latest trace.

import { PanelGroup, ask } from "./plots.js";
import { Reviewer } from "./review.js";

const POLL_MS = 300;
const $ = (id) => document.getElementById(id);
const chosen = () => location.hash.slice(1);
const listener = { opened: open };
const panelGroups = {
  map: new PanelGroup($("map"), listener),
  timeline: new PanelGroup($("timeline"), { ...listener, zoomed: zoom }),
  views: new PanelGroup($("views"), listener),
  population: new PanelGroup($("population"), listener),
};
window.panelGroups = panelGroups; // for the tests

let state = null; // the server's latest answer to a poll
let shown = { link: "", pending: false }; // the trace on screen; it is pending until its fit has arrived
let span = null; // the range of times that is zoomed into
const reviewer = $("review") && new Reviewer({ open, view: () => ({ ...shown, span, stale: (chosen() || shown.link) !== shown.link }), corrected });

// After a correction, keeps that trace on screen and zooms out.
function corrected(link) {
  if (!chosen()) history.replaceState(null, "", `#${link}`);
  span = null;
}

function open(link) {
  location.hash = link;
}

function zoom(limits) {
  span = limits;
  if (limits && !chosen()) history.replaceState(null, "", `#${shown.link}`); // otherwise a new trace would end the zoom
  update();
}

// Replaces an element's HTML, but only if it has changed.
function fill(id, html) {
  if ($(id).filled !== html) $(id).innerHTML = $(id).filled = html; // escaped by the server
}

// Shows the first error of any part in a banner. A null error clears that part's entry.
const errors = new Map();
function report(part, error) {
  error ? errors.set(part, error) : errors.delete(part);
  const [first] = errors.values();
  $("lost").hidden = !first;
  $("lost").textContent = first instanceof TypeError && errors.has("state")
    ? "This page has lost contact with “labrtn watch”, so it is out of date. That does not affect the run."
    : `A part of this page could not be updated: ${first?.message}`;
}

// Returns a function that calls `draw` if the part's stamp has changed, and never twice at the same time.
function part(name, stamp, draw) {
  let drawn, busy;
  return async function check() {
    if (busy || stamp() === drawn) return;
    const wanted = stamp();
    busy = true;
    try {
      await draw();
      drawn = wanted;
      report(name, null);
    } catch (error) {
      return report(name, error); // the next poll tries again
    } finally {
      busy = false;
    }
    update();
  };
}

let attempts = 0; // grows while a fit is not ready, which changes the stamp and so asks again
async function drawTrace() {
  const link = chosen() || state.latest;
  if (span && link === shown.link && !shown.pending) {
    return panelGroups.timeline.show((await ask("trace", { link, from: span[0], to: span[1] })).timeline);
  }
  const answer = await ask("trace", { link });
  const unchanged = answer.link === shown.link && answer.pending && shown.pending;
  if (answer.link !== shown.link) span = null;
  if (chosen().startsWith("device/") && answer.link && chosen() === link) {
    history.replaceState(null, "", `#${answer.link}`);
  }
  if (answer.pending) attempts++;
  shown = { link: answer.link || link, pending: answer.pending, device: answer.owner, axis: answer.timeline[0]?.plot?.x };
  const timeline = span ? (await ask("trace", { link, from: span[0], to: span[1] })).timeline : answer.timeline;
  if (!unchanged || span) await panelGroups.timeline.show(timeline);
  fill("trace-heading", answer.html);
  fill("trace-tables", answer.tables);
  offer(answer.choices, answer.link);
  $("hint").hidden = !answer.link;
  $("details").hidden = !answer.views.length && !$("trace-tables").textContent.trim();
  await panelGroups.views.show(answer.views);
}

// Fills the menu of traces.
function offer(choices, link) {
  const select = $("choices");
  select.replaceChildren(...choices.map(([value, text]) => new Option(text, value, false, value === link)));
  select.disabled = !choices.length;
  $("previous").disabled = select.selectedIndex <= 0;
  $("next").disabled = select.selectedIndex >= choices.length - 1;
}

const parts = [
  part("trace", () => [chosen() || state.latest, chosen().startsWith("device/") && state.traces, span, attempts, state.corrections].join(), drawTrace),
  part("choices", () => chosen() && state.traces, async () => {
    if (chosen() && chosen() === shown.link) offer((await ask("choices", { link: shown.link })).choices, shown.link);
  }),
  part("map", () => $("colouring") && [$("colouring").value, shown.link, state.traces, state.modes].join(), async () => {
    if (!$("colouring")) return;
    const { panels } = await ask("chip", { colouring: $("colouring").value, link: shown.link });
    await panelGroups.map.show(panels, { keepZoom: true });
  }),
  part("doubts", () => state.traces, async () => {
    const scrolled = $("doubts").querySelector(".scroll")?.scrollTop;
    const answer = await ask("doubts");
    fill("doubts", answer.html);
    fill("corrections", answer.corrections);
    reviewer?.offer(answer.queue);
    $("doubts").querySelector(".scroll")?.scrollTo(0, scrolled);
  }),
  part("note", () => state.population_note, () => fill("population-note", state.population_note)),
  part("population", () => state.population, async () => {
    const answer = await ask("population");
    await panelGroups.population.show(answer.panels, { keepZoom: true });
    fill("findings", answer.findings);
  }),
];

function update() {
  $("follow").checked = !chosen();
  reviewer?.show();
  if (state) for (const check of parts) check();
}

async function poll() {
  try {
    state = await ask("state");
    fill("overview", state.html);
    document.title = state.title;
    report("state", null);
    update();
  } catch (error) {
    report("state", error);
  }
  setTimeout(poll, document.hidden ? 20 * POLL_MS : state?.running ? POLL_MS : 2 * POLL_MS);
}

const step = (by) => () => open($("choices").options[$("choices").selectedIndex + by].value);
$("previous").onclick = step(-1);
$("next").onclick = step(1);
$("choices").onchange = step(0);
$("colouring")?.addEventListener("change", update);
$("follow").onchange = () => {
  history.pushState(null, "", $("follow").checked ? location.pathname + location.search : `#${shown.link}`);
  span = null;
  update();
};
// The arrow keys pan a zoomed trace by half of its visible width.
addEventListener("keydown", ({ key, target }) => {
  const direction = { ArrowLeft: -1, ArrowRight: 1 }[key];
  if (!direction || !span || !shown.axis || target.matches("select, input")) return;
  const [into, back] = shown.axis.log ? [Math.log, Math.exp] : [Number, Number];
  const [start, end, first, last] = [...span, ...shown.axis.limits].map((value) => into(value));
  const by = Math.min(Math.max((direction * (end - start)) / 2, first - start), last - end);
  zoom([back(start + by), back(end + by)]);
});
addEventListener("hashchange", () => {
  span = null;
  $("trace").scrollIntoView({ block: "nearest", behavior: "smooth" });
  update();
});
poll();
