// Draws a stream into an SVG element. Rows are [time, means..., lower ends..., upper ends...].
const MARGIN = { left: 72, right: 36, top: 14, bottom: 28 };

function add(svg, tag, attributes, text = "") {
  const made = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  svg.append(made);
}

const known = (points) => points.filter((point) => point.every(Number.isFinite));

function extent(points, axis) {
  const values = points.map((point) => point[axis]);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const pad = (high - low) * 0.03 || 1;
  return [low - pad, high + pad];
}

function ticks([low, high], count) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (power * factor) <= count);
  const first = Math.ceil(low / step);
  return Array.from({ length: count + 1 }, (_, n) => (first + n) * step).filter((v) => v <= high);
}

const number = (value) => String(Number(value.toPrecision(10)));

function plotSize(svg) {
  const { width, height } = svg.getBoundingClientRect();
  return [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
}

function draw(svg, xs, ys, label, { bands = {}, readings, lines }) {
  const [width, height] = plotSize(svg);
  const x = (value) => MARGIN.left + (width * (value - xs[0])) / (xs[1] - xs[0]);
  const y = (value) => MARGIN.top + (height * (ys[1] - value)) / (ys[1] - ys[0]);
  const trace = (points) => points.map(([a, b]) => `${x(a).toFixed(1)},${y(b).toFixed(1)}`).join(" ");
  for (const value of ticks(ys, 7)) {
    add(svg, "line", { x1: x(xs[0]), x2: x(xs[1]), y1: y(value), y2: y(value) });
    add(svg, "text", { x: MARGIN.left - 8, y: y(value) + 4, "text-anchor": "end" }, number(value));
  }
  for (const value of ticks(xs, Math.max(2, Math.floor(width / 130)))) {
    add(svg, "text", { x: x(value), y: y(ys[0]) + 20, "text-anchor": "middle" }, label(value));
  }
  for (const [name, points] of Object.entries(bands)) add(svg, "polygon", { class: name, points: trace(points) });
  for (const [a, b] of readings) add(svg, "circle", { class: "reading", cx: x(a), cy: y(b), r: 1.8 });
  for (const [name, points] of Object.entries(lines)) add(svg, "polyline", { class: name, points: trace(points) });
}

function recent(view) {
  const since = (rows) => rows.filter((row) => row[0] >= view.readings[0][0]);
  const pending = since([...view.smoothed.slice(-1), ...view.pending]);
  return { filtered: since(view.filtered), smoothed: since(view.smoothed), pending };
}

function pick(rows, first, second) {
  return known(rows.map((row) => [row[first], row[second]]));
}

function mapValues(object, change) {
  return Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]));
}

export function drawSeries(svg, view, column) {
  const [size, at, tables] = [view.names.length, 1 + column, recent(view)];
  const band = (rows) => [...pick(rows, 0, at + size), ...pick(rows, 0, at + 2 * size).reverse()];
  const bands = { smoothed: band(tables.smoothed), pending: band(tables.pending) };
  const lines = mapValues(tables, (rows) => pick(rows, 0, at));
  const readings = pick(view.readings, 0, at);
  const all = [readings, ...Object.values(lines), ...Object.values(bands)].flat();
  if (!all.length) return;
  const xs = extent(all, 0);
  const clock = (seconds) => {
    const date = new Date(seconds * 1000);
    if (xs[1] < 1e8) return number(seconds);
    if (xs[1] - xs[0] < 86400) return date.toLocaleTimeString([], xs[1] - xs[0] < 8 ? { minute: "2-digit", second: "2-digit", fractionalSecondDigits: 2 } : {});
    return date.toLocaleString([], { dateStyle: "short", timeStyle: "short" });
  };
  draw(svg, xs, extent(all, 1), clock, { bands, readings, lines });
}

// A metre east is as long as a metre north.
export function drawPath(svg, view, longitude, latitude) {
  const lines = mapValues(recent(view), (rows) => pick(rows, 1 + longitude, 1 + latitude));
  const readings = pick(view.readings, 1 + longitude, 1 + latitude);
  const all = [readings, ...Object.values(lines)].flat();
  if (!all.length) return;
  const [xs, ys, [width, height]] = [extent(all, 0), extent(all, 1), plotSize(svg)];
  const squeeze = Math.cos((all[0][1] * Math.PI) / 180);
  const scale = Math.max(((xs[1] - xs[0]) * squeeze) / width, (ys[1] - ys[0]) / height);
  const around = ([low, high], span) => [(low + high - span) / 2, (low + high + span) / 2];
  draw(svg, around(xs, (scale * width) / squeeze), around(ys, scale * height), number, { readings, lines });
}
