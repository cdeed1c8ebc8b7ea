// Axes and marks in an SVG element. A point is [x, y], in the data's own units.
const MARGIN = { left: 72, right: 36, top: 32, bottom: 28 };

function add(parent, tag, attributes, text = "") {
  const made = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  parent.append(made);
  return made;
}

function ticks([low, high], count, { steps = [], origin = 0 }) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = [...steps, ...[1, 2, 5, 10].map((n) => n * power)].find((s) => (high - low) / s <= count);
  const first = Math.ceil((low - origin) / step);
  return Array.from({ length: count + 1 }, (_, n) => origin + (first + n) * step).filter((v) => v <= high);
}

// A scale has a `label` for each tick, and may say which `steps` from which `origin` are round.
export const numbers = (unit = "", size = 1) => ({ label: (v) => Number((v / size).toPrecision(10)) + unit });

// Small times are counts, not dates.
export function clock([start, end]) {
  if (end < 1e8) return numbers();
  const span = end - start;
  const seconds = [1, 2, 5, 10, 15, 30];
  const days = [1 / 24, 1 / 8, 1 / 4, 1 / 2, 1, 2, 7, 28, 364];
  const style =
    span < 4 ? { minute: "2-digit", second: "2-digit", fractionalSecondDigits: 2 }
    : span < 600 ? { timeStyle: "medium" }
    : span < 86400 ? { timeStyle: "short" }
    : span < 864000 ? { weekday: "short", hour: "numeric" }
    : { dateStyle: "short" };
  return {
    label: (time) => new Date(time * 1000).toLocaleString([], style),
    steps: span < 4 ? [] : [...seconds, ...seconds.map((n) => n * 60), ...days.map((n) => n * 86400)],
    origin: 60 * new Date(end * 1000).getTimezoneOffset(),
  };
}

// A plot across the element, between two shares of its height.
export class Plot {
  constructor(svg, title = "", from = 0, to = 1) {
    const { width, height } = svg.getBoundingClientRect();
    this.svg = svg;
    this.top = from * height + MARGIN.top;
    this.width = width - MARGIN.left - MARGIN.right;
    this.height = (to - from) * height - MARGIN.top - MARGIN.bottom;
    add(svg, "text", { class: "title", x: MARGIN.left, y: this.top - 10 }, title);
  }

  // `scaleY` is optional. What lies above or below the plot is drawn at its edge.
  axes(xs, ys, scaleX, scaleY) {
    const share = (value, [low, high]) => (value - low) / (high - low);
    this.x = (value) => MARGIN.left + this.width * share(value, xs);
    this.y = (value) => this.top + this.height * (1 - Math.min(Math.max(share(value, ys), 0), 1));
    this.ys = ys;
    for (const value of scaleY ? ticks(ys, Math.max(3, Math.floor(this.height / 50)), scaleY) : []) {
      const y = this.y(value);
      add(this.svg, "line", { class: "grid", x1: this.x(xs[0]), x2: this.x(xs[1]), y1: y, y2: y });
      add(this.svg, "text", { x: MARGIN.left - 8, y: y + 4, "text-anchor": "end" }, scaleY.label(value));
    }
    for (const value of ticks(xs, Math.max(2, Math.floor(this.width / 110)), scaleX)) {
      const place = { x: this.x(value), y: this.y(ys[0]) + 20, "text-anchor": "middle" };
      add(this.svg, "text", place, scaleX.label(value));
    }
    return this;
  }

  line(name, points, tag = "polyline") {
    const trace = points.map(([a, b]) => `${this.x(a).toFixed(1)},${this.y(b).toFixed(1)}`);
    add(this.svg, tag, { class: name, points: trace.join(" ") });
  }

  area(name, points) {
    this.line(name, points, "polygon");
  }

  // Shades the plot from top to bottom, between two places along it.
  shade(name, from, to) {
    const [x, { top: y, height }] = [this.x(from), this];
    add(this.svg, "rect", { class: name, x, y, width: Math.max(this.x(to) - x, 2), height });
  }

  dots(name, points, r = 1.8) {
    for (const [a, b] of points) {
      const look = b < this.ys[0] || b > this.ys[1] ? { class: `${name} beyond`, r: 4 } : { class: name, r };
      add(this.svg, "circle", { ...look, cx: this.x(a), cy: this.y(b) });
    }
  }

  // Stretches a canvas over the plot.
  picture(canvas) {
    const { width, height, top: y } = this;
    add(this.svg, "foreignObject", { x: MARGIN.left, y, width, height }).append(canvas);
  }
}
