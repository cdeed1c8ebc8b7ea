// Polls the daemon. Stream names come from the network, so they only ever become text nodes.
import * as beats from "./beats.js";
import * as readings from "./readings.js";
import * as speech from "./speech.js";

// By a pipeline's main output. Each has a `legend`, and a `draw` that may return the latest value.
const VIEWS = { smoothed: readings, predicted: beats, denoised: speech };
const LIST_MS = 2000;
const VIEW_MS = 300;

const $ = (id) => document.getElementById(id);
const shown = new Map();
let list = { obstacles: [], total: 0, streams: [] };
let listed = -Infinity;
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

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function showList(chosen) {
  $("status").textContent = list.obstacles.join("; ") || "ready";
  const hidden = list.total - list.streams.length;
  $("more").textContent = hidden ? `and ${hidden} more` : "";
  if (!changed("streams", [list.streams, chosen])) return;
  $("streams").replaceChildren(
    ...list.streams.map((stream) => {
      const about = element("small", {}, stream.pipeline + (stream.parked ? ", parked" : ""));
      const link = element("a", { href: `#${stream.id}` }, stream.name, about);
      link.setAttribute("aria-current", stream.id === chosen);
      return element("li", {}, link);
    }),
  );
}

function showStream(stream) {
  current = stream;
  const filled = Object.values(stream.tables ?? {}).some((rows) => rows.length);
  const view = filled ? VIEWS[stream.output] : undefined;
  const choices = view?.choices?.(stream) ?? [];
  if (changed("choices", choices)) $("component").replaceChildren(...choices.map((c) => new Option(c)));
  $("component").hidden = choices.length < 2;
  $("title").textContent = stream.name;
  $("note").textContent = view ? "" : "Nothing to draw until its next message.";
  const legend = Object.entries(view?.legend ?? {});
  $("legend").replaceChildren(...legend.map(([className, text]) => element("li", { className }, text)));
  $("chart").replaceChildren();
  $("latest").textContent = view?.draw($("chart"), stream, $("component").value) ?? "";
}

async function refresh() {
  if (changed("search", $("search").value) || performance.now() > listed + LIST_MS) {
    list = await get(`page/streams?${new URLSearchParams({ find: $("search").value })}`);
    listed = performance.now();
  }
  const chosen = Number(location.hash.slice(1)) || list.streams[0]?.id;
  showList(chosen);
  if (chosen) showStream(await get(`page/streams/${chosen}`));
}

// One request at a time, so a slow browser or network asks less often.
async function poll() {
  try {
    if (!document.hidden) await refresh();
  } catch (error) {
    listed = -Infinity;
    $("status").textContent = `no answer from the daemon: ${error.message}`;
  }
  setTimeout(poll, VIEW_MS);
}

const redraw = () => current && showStream(current);
addEventListener("resize", redraw);
$("component").addEventListener("change", redraw);
poll();
