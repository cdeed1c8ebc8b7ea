// The view of a denoiser. Rows are [time, the top of the highest band in Hz, decibels...].
import { Plot, clock, numbers } from "./chart.js";

const SECONDS = 4.5;
const COLUMNS = 450;
const LONGEST_ROW = 0.05; // Seconds. Beyond this from any row there was no sound.
const DECIBELS = 50; // From the darkest colour to the brightest.
const COLOURS = [[8, 10, 28], [34, 62, 140], [47, 168, 139], [240, 200, 80], [255, 252, 235]];

export const legend = { remark: `both on one scale, ${DECIBELS} dB from dark to bright` };

export function draw(svg, { tables: { noisy = [], clean = [] } }) {
  const [end, top] = noisy.at(-1) ?? clean.at(-1);
  const times = [end - SECONDS, end];
  const recent = (rows) => rows.filter((row) => times[0] - LONGEST_ROW <= row[0] && row[1] === top);
  const loudest = Math.max(...recent(noisy).map((row) => Math.max(...row.slice(2))), -160 + DECIBELS);
  for (const [title, rows, from] of [["As heard", noisy, 0], ["Denoised", clean, 0.5]]) {
    const plot = new Plot(svg, title, from, from + 0.5);
    plot.axes(times, [0, top], clock(times), numbers(" kHz", 1000));
    plot.picture(spectrogram(recent(rows), times[0], loudest));
  }
}

function spectrogram(rows, start, loudest) {
  const canvas = document.createElement("canvas");
  const bands = (rows[0]?.length ?? 3) - 2;
  const image = new ImageData((canvas.width = COLUMNS), (canvas.height = bands));
  for (let column = 0, at = 0; column < COLUMNS && rows.length; column++) {
    const distance = (row) => Math.abs(row[0] - start - (SECONDS * (column + 0.5)) / COLUMNS);
    while (at + 1 < rows.length && distance(rows[at + 1]) <= distance(rows[at])) at++;
    if (distance(rows[at]) > LONGEST_ROW) continue;
    for (let band = 0; band < bands; band++) {
      const brightness = 1 + (rows[at][2 + band] - loudest) / DECIBELS;
      image.data.set(colour(brightness), 4 * ((bands - 1 - band) * COLUMNS + column));
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function colour(brightness) {
  const place = Math.min(Math.max(brightness, 0), 0.999) * (COLOURS.length - 1);
  const [below, above] = COLOURS.slice(Math.floor(place));
  return [...below.map((value, channel) => value + (above[channel] - value) * (place % 1)), 255];
}
