// Polls the daemon. Stream names come from the network, so they only ever become text nodes.
import { drawPath, drawSeries } from "./chart.js";

const $ = (id) => document.getElementById(id);
const PATH = "path";
const shown = new Map();
let current;

async function get(route) {
  const response = await fetch(route, { signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// Rebuilding what has not changed would swallow clicks and close menus.
function changed(key, value) {
  const text = JSON.stringify(value);
  const differs = shown.get(key) !== text;
  shown.set(key, text);
  return differs;
}

function element(tag, text, ...children) {
  const made = document.createElement(tag);
  made.append(text, ...children);
  return made;
}

function showList(list, chosen) {
  $("status").textContent = list.obstacles.join("; ") || "ready";
  const hidden = list.total - list.streams.length;
  $("more").textContent = hidden ? `and ${hidden} more` : "";
  if (!changed("streams", [list.streams, chosen])) return;
  $("streams").replaceChildren(
    ...list.streams.map((stream) => {
      const about = element("small", stream.pipeline + (stream.parked ? ", parked" : ""));
      const link = element("a", stream.name, about);
      link.href = `#${stream.id}`;
      link.setAttribute("aria-current", stream.id === chosen);
      return element("li", link);
    }),
  );
}

function showStream(view) {
  current = view;
  $("title").textContent = view.name;
  const empty = !view.readings?.length;
  $("note").textContent = empty ? "Nothing to draw until its next reading." : "";
  $("component").hidden = empty || view.names.length < 2;
  $("latest").textContent = "";
  $("chart").replaceChildren();
  if (empty) return;
  const place = ["longitude", "latitude"].map((name) => view.names.indexOf(name));
  const choices = place.includes(-1) ? view.names : [PATH, ...view.names];
  if (changed("choices", choices)) $("component").replaceChildren(...choices.map((c) => new Option(c)));
  const column = view.names.indexOf($("component").value);
  if (column < 0) drawPath($("chart"), view, ...place);
  else drawSeries($("chart"), view, column);
  const last = view.filtered.at(-1) ?? view.smoothed.at(-1);
  const columns = column < 0 ? place.toReversed() : [column];
  if (last) $("latest").textContent = columns.map((c) => last[1 + c]?.toPrecision(column < 0 ? 7 : 5)).join(", ");
}

async function refresh() {
  try {
    const list = await get(`page/streams?${new URLSearchParams({ find: $("search").value })}`);
    const chosen = Number(location.hash.slice(1)) || list.streams[0]?.id;
    showList(list, chosen);
    if (chosen) showStream(await get(`page/streams/${chosen}`));
  } catch (error) {
    $("status").textContent = `no answer from the daemon: ${error.message}`;
  }
}

async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, 400);
}

const redraw = () => current && showStream(current);
addEventListener("resize", redraw);
$("component").addEventListener("change", redraw);
poll();
