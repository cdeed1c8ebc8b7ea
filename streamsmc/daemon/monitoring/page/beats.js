// The view of a beat tracker: what it heard with the beats on top, and the tempo below.
import { Plot, clock, numbers } from "./chart.js";

const SECONDS = 8;
const AHEAD = 0.6; // Room for the next predicted beat.
const TEMPO_SECONDS = 60;

export const legend = {
  reading: "heard",
  filtered: "beats, predicted",
  smoothed: "beats, confirmed",
  pending: "tempo, paler when unsure",
};

// Sound gives rows of `loudness` in decibels, and events give `readings` of velocity.
export function draw(svg, { tables }) {
  const { loudness = [], readings = [], predicted = [], confirmed = [], tempo = [] } = tables;
  const latest = (rows) => rows.at(-1)?.[0] ?? -Infinity;
  const now = Math.max(latest(loudness), latest(readings), latest(predicted) - AHEAD);
  const times = [now - SECONDS, now + AHEAD];
  const recent = (rows) => rows.filter(([time]) => times[0] <= time && time <= times[1]);
  const plot = new Plot(svg, "Beats", 0, 0.62).axes(times, [0, 1.2], clock(times));

  const sound = scaled(recent(loudness).map(([time, decibels]) => [time, 10 ** (decibels / 20)]));
  if (sound.length) plot.area("reading", [[sound[0][0], 0], ...sound, [sound.at(-1)[0], 0]]);
  for (const [time] of recent(confirmed)) plot.line("smoothed beat", [[time, 0], [time, 1.07]]);
  const events = scaled(recent(readings).map(([time, velocity]) => [time, velocity ?? 64]));
  for (const [time, height] of events) plot.line("reading", [[time, 0], [time, height]]);
  plot.dots("reading", events, 3);
  plot.dots("smoothed", recent(confirmed).map(([time]) => [time, 1.07]), 5);
  plot.dots("filtered", recent(predicted).map(([time]) => [time, 1.16]), 5);

  drawTempo(svg, tempo.filter(([time, bpm]) => bpm && now - TEMPO_SECONDS <= time && time <= now + AHEAD), now);
  const bpm = tempo.at(-1)?.[1];
  return bpm ? `${bpm.toFixed(1)} beats a minute` : "no beat";
}

function scaled(points) {
  const highest = Math.max(...points.map(([, height]) => height), 1e-6);
  return points.map(([time, height]) => [time, Math.max(height, 0) / highest]);
}

function drawTempo(svg, rows, now) {
  const times = [Math.min(rows[0]?.[0] ?? now, now - SECONDS) - AHEAD, now + AHEAD];
  const tempos = rows.length ? rows.map(([, bpm]) => bpm) : [120];
  const range = [Math.min(...tempos) - 8, Math.max(...tempos) + 8];
  const plot = new Plot(svg, "Beats a minute", 0.62, 1).axes(times, range, clock(times), numbers());
  for (const [time, bpm, confidence] of rows) {
    plot.dots(confidence < 0.5 ? "pending unsure" : "pending", [[time, bpm]], 3);
  }
}
