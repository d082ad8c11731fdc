// The buttons and keys of `labrtn watch --review`. They step through the untrusted traces, and send each of the
// user's corrections to the server (reviewing.py).

const $ = (id) => document.getElementById(id);
const token = new URLSearchParams(location.search).get("token") ?? "";

export class Reviewer {
  // `page` opens a trace, tells which one is in view, and is told of each correction.
  constructor(page) {
    Object.assign(this, { page, queue: [], place: -1, busy: false, made: [] });
    addEventListener("keydown", (event) => this.pressed(event));
    addEventListener("click", ({ target }) => {
      const { key, undo } = target.closest("button")?.dataset ?? {};
      if (key) this.act(key);
      if (undo) this.send({ action: "undo", number: Number(undo) });
    });
  }

  // Takes the links of the untrusted traces, in the order in which to review them.
  offer(queue) {
    this.queue = queue;
    this.show();
  }

  show() {
    const at = this.queue.indexOf(this.page.view().link);
    if (at >= 0) this.place = at;
    const count = `${this.queue.length} untrusted trace${this.queue.length === 1 ? "" : "s"}`;
    $("queue").textContent = at < 0 ? count : `${at + 1} of ${count}, ordered by their effect on the statistics`;
  }

  pressed(event) {
    const { key, target } = event;
    if (event.ctrlKey || event.metaKey || event.altKey || target.matches("select")) return;
    if (target === $("reason")) return ["Enter", "Escape"].includes(key) && target.blur();
    if (/^[0-9,]$/.test(key)) return target === $("numbers") || ($("numbers").value += key);
    if (key === "Escape") $("numbers").value = "";
    if (key === "r") $("reason").select();
    else if (/^[jkaxdcuftme]$/.test(key) && !(event.repeat && !"jk".includes(key))) this.act(key);
    else return;
    event.preventDefault();
  }

  // Carries out the action of a key, or of the button that shows this key.
  act(key) {
    const { link: trace, device, span, stale } = this.page.view();
    const numbers = $("numbers").value.split(/[ ,]+/).filter(Boolean).map(Number);
    if (key === "j" || key === "k") return this.step(key === "j" ? 1 : -1, trace);
    if (key === "u") return this.made.length ? this.send({ action: "undo", number: this.made.at(-1) }) : this.say("Nothing was corrected since this page opened. The list below can undo earlier corrections.", true);
    if (stale) return this.say("Wait until the trace is shown.", true);
    if (key === "c" && !span) return this.say("First drag across the trace, to zoom in on the time to cut.", true);
    if (key === "d" && device == null) return this.say("This trace belongs to no device.", true);
    if ("fte".includes(key) && numbers.length !== 1) return this.say("First type one number.", true);
    this.send({
      a: { action: "accept", trace },
      x: { action: "exclude_trace", trace },
      d: { action: "exclude_device", device },
      c: { action: "cut", trace, start: span?.[0], end: span?.[1] },
      f: { action: "force_traps", trace, count: numbers[0] },
      t: { action: "drop_trap", trace, trap: numbers[0] },
      m: { action: "merge_traps", trace, traps: numbers },
      e: { action: "drop_emission", trace, emission: numbers[0] },
    }[key]);
  }

  // A trace that was just accepted or excluded has left the queue, so the next one has moved into its place.
  step(by, trace) {
    const from = location.hash.slice(1) || trace;
    const at = this.queue.indexOf(from);
    const to = this.queue[at >= 0 && location.hash ? at + by : Math.max(location.hash ? this.place - (by < 0) : 0, 0)];
    to ? this.page.open(to) : this.say("There are no more untrusted traces in that direction.");
  }

  async send(request) {
    if (this.busy) return;
    const { link } = this.page.view();
    this.busy = true;
    this.say("Working…");
    try {
      const body = JSON.stringify({ ...request, reason: $("reason").value });
      const response = await fetch("review", { method: "POST", headers: { "X-Review-Token": token }, body });
      if (!response.ok) throw new Error(await response.text());
      const { number, text } = await response.json();
      this.made = request.action === "undo" ? this.made.filter((each) => each !== number) : [...this.made, number];
      $("reason").value = "";
      this.page.corrected(link);
      this.say(text);
    } catch (error) {
      this.say(`Not done: ${error.message}`, true);
    } finally {
      $("numbers").value = "";
      this.busy = false;
    }
  }

  say(text, refused = false) {
    Object.assign($("outcome"), { textContent: text, className: refused ? "warning" : "quiet" });
  }
}
