// The live page. It asks how the run stands, and fetches only the parts whose stamps have changed.
// The address after "#" names the trace or the device on show; with none, the page follows the latest trace.

import { Shelf, ask } from "./plots.js";
import { Reviewer } from "./review.js";

const POLL_MS = 300;
const $ = (id) => document.getElementById(id);
const chosen = () => location.hash.slice(1);
const listener = { opened: open };
const shelves = {
  map: new Shelf($("map"), listener),
  timeline: new Shelf($("timeline"), { ...listener, zoomed: zoom }),
  views: new Shelf($("views"), listener),
  population: new Shelf($("population"), listener),
};
window.shelves = shelves; // for the tests

let state = null;
let shown = { link: "", pending: false };
let span = null; // the zoomed times
const reviewer = $("review") && new Reviewer({ open, view: () => ({ ...shown, span, stale: (chosen() || shown.link) !== shown.link }), corrected });

// Keeps the corrected trace on show, and draws it afresh.
function corrected(link) {
  if (!chosen()) history.replaceState(null, "", `#${link}`);
  span = null;
}

function open(link) {
  location.hash = link;
}

function zoom(limits) {
  span = limits;
  if (limits && !chosen()) history.replaceState(null, "", `#${shown.link}`); // or a new trace would end the zoom
  update();
}

function fill(id, html) {
  if ($(id).filled !== html) $(id).innerHTML = $(id).filled = html; // escaped by the server
}

const troubles = new Map();
function report(part, error) {
  error ? troubles.set(part, error) : troubles.delete(part);
  const [first] = troubles.values();
  $("lost").hidden = !first;
  $("lost").textContent = first instanceof TypeError && troubles.has("state")
    ? "This page has lost contact with “labrtn watch”, so it is out of date. That does not affect the run."
    : `A part of this page could not be updated: ${first?.message}`;
}

// A part is drawn again when its stamp changes, and never twice at once.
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

let attempts = 0; // at a fit that is not ready
async function drawTrace() {
  const link = chosen() || state.latest;
  if (span && link === shown.link && !shown.pending) {
    return shelves.timeline.show((await ask("trace", { link, from: span[0], to: span[1] })).timeline);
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
  if (!unchanged || span) await shelves.timeline.show(timeline);
  fill("trace-heading", answer.html);
  fill("trace-tables", answer.tables);
  offer(answer.choices, answer.link);
  $("hint").hidden = !answer.link;
  $("details").hidden = !answer.views.length && !$("trace-tables").textContent.trim();
  await shelves.views.show(answer.views);
}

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
    await shelves.map.show(panels, { keepZoom: true });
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
    await shelves.population.show(answer.panels, { keepZoom: true });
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
