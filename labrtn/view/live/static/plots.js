// Draws the live page's charts with BokehJS. frames.py builds empty plots, called frames, and bokeh_backend.py
// builds the data of each chart. A frame is embedded once, and after that only its data are replaced.

const PREFIXES = ["a", "f", "p", "n", "µ", "m", "", "k", "M", "G", "T"];
const frames = new Map();

// Bokeh drops a click that comes within 300 ms of another, wherever that was, and any click or drag that
// begins with the button held that long. The page has no use for its double tap or its long press.
try {
  Object.assign(Bokeh.require("core/ui_gestures").UIGestures, { doubletap_threshold: 0, press_threshold: 1e9 });
} catch (error) {
  console.warn("This version of Bokeh may drop quick and slow clicks.", error);
}

// Fetches JSON from the server.
export async function ask(path, query = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// Returns the positions of about `maxTicks` ticks. Bokeh's own ticks become linear on a short logarithmic axis.
window.tickPlaces = (start, end, log, whole, maxTicks) => {
  const [low, high] = [Math.min(start, end), Math.max(start, end)];
  const multiples = (step, from, to) =>
    Array.from({ length: Math.floor(to / step) - Math.ceil(from / step) + 1 }, (_, i) => (Math.ceil(from / step) + i) * step);
  if (!(high > low)) return [];
  const decades = Math.log10(high / low);
  if (log && decades > 0.7) {
    const powers = multiples(Math.ceil(decades / (maxTicks + 0.5)), Math.log10(low) - 1, Math.log10(high));
    const digits = decades < 1.3 || 3 * decades <= maxTicks ? [1, 2, 5] : decades < 2 ? [1, 3] : [1];
    return powers.flatMap((power) => digits.map((digit) => digit * 10 ** power)).filter((at) => low <= at && at <= high);
  }
  const minStep = Math.max((high - low) / (whole ? maxTicks + 3 : maxTicks + 0.5), whole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(minStep));
  return multiples(power * [1, 2, 5, 10].find((digit) => digit * power >= minStep), low, high);
};

// Returns a tick's label. All ticks of a linear axis share one SI prefix, and have enough digits to differ.
window.tickText = (tick, ticks, unit, log) => {
  const plain = (value) => String(Number(value.toPrecision(10))).replace("-", "−");
  if (unit === "fraction") return `${plain(100 * tick)} %`;
  if (!unit) {
    if (!log || (tick >= 0.01 && tick <= 1e4)) return plain(tick);
    const [digits, power] = Number(tick.toPrecision(3)).toExponential().split("e");
    const raised = [...String(Number(power))].map((c) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[c] ?? "⁻").join("");
    return `${digits === "1" ? "" : `${digits}×`}10${raised}`;
  }
  const size = log ? tick : Math.max(...ticks.map(Math.abs));
  const step = Math.min(Math.max(Math.floor(Math.log10(size || 1) / 3 + 1e-9), -6), 4);
  const scaled = tick / 1000 ** step;
  if (log || ticks.length < 2) return `${plain(scaled)} ${PREFIXES[step + 6]}${unit}`;
  const places = -Math.floor(Math.log10(Math.abs(ticks[1] - ticks[0]) / 1000 ** step) + 1e-6);
  const text = scaled.toFixed(Math.min(Math.max(places, 0), 12)).replace(/^-(?=[0.]*$)/, "");
  return `${text.replace("-", "−")} ${PREFIXES[step + 6]}${unit}`;
};

// Decodes an array that bokeh_backend.py sent as base64.
function unpacked(value) {
  if (value?.float64 === undefined) return value;
  const text = atob(value.float64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Float64Array(bytes.buffer);
}

// One chart with its title, legend and caption. It tells `listener` when the user clicks a link or zooms.
class Panel {
  constructor(name, listener) {
    this.element = document.createElement("figure");
    this.element.dataset.name = name;
    this.element.innerHTML = '<h4></h4><div class="legend"></div><figcaption></figcaption>';
    this.element.addEventListener("dblclick", () => this.zoomOut());
    this.listener = listener;
    this.plots = new Map(); // by frame
  }

  async show({ title, caption, legend, plot: chart }, keepZoom) {
    const [heading, keys] = this.element.children;
    heading.textContent = this.element.ariaLabel = title;
    heading.title = this.element.lastChild.textContent = caption;
    keys.innerHTML = legend; // escaped by the server
    keys.hidden = this.element.classList.toggle("blank", !chart);
    this.element.style.setProperty("--lanes", chart?.y.names.length ?? 0);
    for (const [frame, { holder }] of this.plots) holder.hidden = frame !== chart?.frame;
    const zoomed = keepZoom && this.zoomed && this.chart?.frame === chart?.frame;
    this.chart = chart;
    if (!chart) return;
    this.plot = (this.plots.get(chart.frame) ?? (await this.embed(chart.frame))).plot;
    const columns = (data) => Object.entries(data).map(([name, values]) => [name, values.map(unpacked)]);
    for (const [name, data] of Object.entries(chart.sources)) {
      const source = this.plot.document.get_model_by_name(name);
      if (source.get_length() || Object.values(data)[0].length) source.data = Object.fromEntries(columns(data));
    }
    label(this.plot.below[0], chart.x);
    label(this.plot.left[0], chart.y);
    if (!zoomed) this.zoomOut(false);
  }

  async embed(frame) {
    if (!frames.has(frame)) frames.set(frame, ask("frame", { name: frame }));
    const item = await frames.get(frame).catch((error) => {
      frames.delete(frame);
      throw error;
    });
    const holder = Object.assign(document.createElement("div"), { className: "plot" });
    this.element.lastChild.before(holder);
    const [view] = (await Bokeh.embed.embed_item(item, holder)).roots;
    const plot = view.model;
    for (const name of ["cells", "points"]) {
      const source = plot.document.get_model_by_name(name);
      source.selected.properties.indices.change.connect(() => {
        const link = source.data.link[source.selected.indices[0]];
        if (source.selected.indices.length) queueMicrotask(() => source.selected.clear());
        if (link) this.listener.opened(link);
      });
    }
    plot.x_range.change.connect(() => {
      if (this.moving) return;
      this.zoomed = true;
      this.listener.zoomed?.([plot.x_range.start, plot.x_range.end]);
    });
    this.plots.set(frame, { holder, plot, view });
    return this.plots.get(frame);
  }

  zoomOut(byUser = true) {
    if (!this.chart) return;
    this.moving = true;
    for (const [range, { limits }] of [[this.plot.x_range, this.chart.x], [this.plot.y_range, this.chart.y]]) {
      range.setv({ start: limits[0], end: limits[1] });
    }
    this.moving = this.zoomed = false;
    if (byUser) this.listener.zoomed?.(null);
  }
}

function label(axis, { name, unit, log, whole, names }) {
  axis.axis_label = name;
  if (names.length) {
    axis.ticker.ticks = names.map((_, index) => index);
    axis.major_label_overrides = new Map(names.entries());
  } else {
    axis.ticker.args = { ...axis.ticker.args, whole };
    axis.formatter.args = { unit, log };
  }
}

// The panels in one element of the page. A panel that is not needed is hidden and kept for later.
export class PanelGroup {
  constructor(element, listener) {
    Object.assign(this, { element, listener, panels: new Map() });
  }

  async show(charts, { keepZoom = false } = {}) {
    for (const [name, panel] of this.panels) panel.element.hidden = !charts.some((chart) => chart.name === name);
    for (const [order, chart] of charts.entries()) {
      if (!this.panels.has(chart.name)) {
        this.panels.set(chart.name, new Panel(chart.name, this.listener));
        this.element.append(this.panels.get(chart.name).element);
      }
      const panel = this.panels.get(chart.name);
      panel.element.style.order = order;
      await panel.show(chart, keepZoom);
    }
  }
}
