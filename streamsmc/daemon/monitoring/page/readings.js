// Views of a smoothed stream. Rows are [time, means..., lower ends..., upper ends...].
import { Plot, clock, numbers } from "./chart.js";

const PATH = "path";
const PLANES = [["longitude", "latitude"], ["x", "y"]];
const plane = (names) => PLANES.find((pair) => pair.every((name) => names.includes(name)));

export const legend = {
  reading: "readings",
  filtered: "filtered",
  smoothed: "smoothed, final",
  pending: "smoothed, still settling",
  unreliable: "may be wrong beyond its band",
};

export const choices = ({ names }) => (plane(names) ? [PATH, ...names] : names);

export function draw(svg, { names, tables }, choice) {
  const { filtered = [], smoothed = [], pending = [] } = tables;
  const readings = aligned(tables.readings ?? [], [...smoothed, ...filtered], names.length);
  const since = (rows) => rows.filter((row) => row[0] >= readings[0]?.[0]);
  const settling = [...smoothed.slice(-1), ...pending];
  const estimates = { filtered: since(filtered), smoothed: since(smoothed), pending: since(settling) };
  const last = filtered.at(-1) ?? settling.at(-1) ?? [];
  const doubted = new Set((tables.unreliable ?? []).map(([time]) => time));
  if (names.includes(choice)) {
    const column = 1 + names.indexOf(choice);
    drawSeries(svg, readings, estimates, doubted, column, names.length);
    return last[column]?.toPrecision(5);
  }
  const columns = plane(names).map((name) => 1 + names.indexOf(name));
  drawPath(svg, readings, estimates, doubted, ...columns, plane(names) === PLANES[0]);
  return columns.sort().map((column) => last[column]?.toPrecision(7)).join(", ");
}

// A model does not say which component a reading measures. Each column of readings keeps its place,
// unless another component follows it far more closely.
function aligned(readings, estimates, size) {
  const at = new Map(estimates.map((row) => [row[0], row]));
  const distance = (from, to) => {
    const pairs = pick(readings.map((row) => [row[from], at.get(row[0])?.[to]]), 0, 1);
    const gaps = pairs.map(([a, b]) => Math.abs(a - b)).sort((a, b) => a - b);
    return (gaps[gaps.length >> 1] ?? Infinity) * (from === to ? 1 : 3);
  };
  const rows = readings.map(([time]) => [time]);
  for (let from = 1; from < readings[0]?.length; from++) {
    const distances = Array.from({ length: size }, (_, component) => distance(from, 1 + component));
    const nearest = Math.min(...distances);
    const to = from <= size && distances[from - 1] === nearest ? from : 1 + distances.indexOf(nearest);
    readings.forEach((row, number) => (rows[number][to] ??= row[from]));
  }
  return rows;
}

function pick(rows, first, second) {
  return rows.map((row) => [row[first], row[second]]).filter((point) => point.every(Number.isFinite));
}

function padded(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const pad = (high - low) * 0.03 || Math.abs(high) * 1e-4 || 1;
  return [low - pad, high + pad];
}

// Takes in the `needed` points, and those others that are not so wild as to flatten the rest.
function extent(needed, others, axis) {
  const values = [...needed, ...others].map((point) => point[axis]).sort((a, b) => a - b);
  const cut = Math.floor(0.05 * values.length);
  const [low, high] = [values[cut], values.at(-1 - cut)];
  const tame = values.filter((value) => Math.abs(value - (low + high) / 2) <= 2 * (high - low));
  return padded([...tame, ...needed.map((point) => point[axis])]);
}

// Each run of unreliable estimates, as times halfway to the reliable ones on either side.
function stretches(times, doubted) {
  const found = [];
  times.forEach((time, at) => {
    if (!doubted.has(time)) return;
    const [from, to] = [times[at - 1], times[at + 1]].map((next) => (time + (next ?? time)) / 2);
    if (found.at(-1)?.[1] >= from) found.at(-1)[1] = to;
    else found.push([from, to]);
  });
  return found;
}

function drawSeries(svg, rows, estimates, doubted, column, size) {
  const edge = (table, group) => pick(table, 0, column + group * size);
  const band = (table) => [...edge(table, 1), ...edge(table, 2).reverse()];
  const readings = edge(rows, 0);
  const needed = [...edge(estimates.smoothed, 0), ...edge(estimates.pending, 0)];
  const others = [...readings, ...edge(estimates.filtered, 0), ...band(estimates.smoothed), ...band(estimates.pending)];
  if (!needed.length && !others.length) return;
  const times = padded([...needed, ...others].map(([time]) => time));
  const plot = new Plot(svg).axes(times, extent(needed, others, 1), clock(times), numbers());
  const moments = [...estimates.smoothed, ...estimates.pending].map(([time]) => time);
  for (const [from, to] of stretches(moments, doubted)) plot.shade("unreliable", from, to);
  for (const name of ["smoothed", "pending"]) plot.area(name, band(estimates[name]));
  plot.dots("reading", readings);
  for (const [name, table] of Object.entries(estimates)) plot.line(name, edge(table, 0));
}

// A metre east is as long as a metre north.
function drawPath(svg, rows, estimates, doubted, east, north, inDegrees) {
  const places = (table) => pick(table, east, north);
  const needed = [...places(estimates.smoothed), ...places(estimates.pending)];
  const others = [...places(rows), ...places(estimates.filtered)];
  if (!needed.length && !others.length) return;
  const [plot, xs, ys] = [new Plot(svg), extent(needed, others, 0), extent(needed, others, 1)];
  const squeeze = inDegrees ? Math.cos(((ys[0] + ys[1]) * Math.PI) / 360) : 1;
  const scale = Math.max(((xs[1] - xs[0]) * squeeze) / plot.width, (ys[1] - ys[0]) / plot.height);
  const around = ([low, high], span) => [(low + high - span) / 2, (low + high + span) / 2];
  const labels = numbers(inDegrees ? "°" : "");
  plot.axes(around(xs, (scale * plot.width) / squeeze), around(ys, scale * plot.height), labels, labels);
  plot.dots("reading", places(rows));
  for (const [name, table] of Object.entries(estimates)) plot.line(name, places(table));
  const unsure = [...estimates.smoothed, ...estimates.pending].filter(([time]) => doubted.has(time));
  plot.dots("unreliable", places(unsure), 3.5);
  plot.dots("pending", needed.slice(-1), 5);
}
