// Draws history.js's periods as columns from zero, with their intervals, on an axis of time.
//
// All columns of one color are one path, so thousands of buckets make only a few elements.

import { svg } from "./dom.js";
import { clock, date, isMidnight } from "./format.js";

const MARGIN = { left: 48, right: 4, top: 8, bottom: 24 };
const VALUE_STEPS = 5;
const TIME_LABEL_WIDTH = 120;
const MAX_COLUMN_WIDTH = 56;
const DAY_SECONDS = 86_400;
const TIME_STEPS_MS = [
  ...[1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200],
  ...[1, 2, 7, 14, 28, 56, 91, 182, 364].map((days) => days * DAY_SECONDS),
].map((seconds) => seconds * 1000);
const COMPACT = new Intl.NumberFormat("en-US", {
  notation: "compact",
  maximumSignificantDigits: 3,
});
const SCIENTIFIC = new Intl.NumberFormat("en-US", { notation: "scientific" });

/** Return the children of a chart of this size. `pointed` is the period to highlight, or null. */
export function chartMarks(periods, bucketMs, size, pointed) {
  const right = size.width - MARGIN.right;
  const bottom = size.height - MARGIN.bottom;
  const buckets = periods.map((each) => each.bucket).filter(Boolean);
  const extent = valueExtent(buckets);
  const values = valueTicks(extent);
  const whole = { since: periods[0].since, until: periods.at(-1).until };
  const x = linear([whole.since, whole.until], [MARGIN.left, right]);
  const y = linear(extent, [bottom, MARGIN.top]);

  const band = ({ since, until }, kind) => {
    const box = {
      x: x(since),
      y: MARGIN.top,
      width: x(until) - x(since),
      height: bottom - MARGIN.top,
    };
    return svg("rect", { class: kind, ...box });
  };
  const path = (kind, shapes) => svg("path", { class: kind, d: shapes.join("") });
  const columns = (kind, some) =>
    path(
      kind,
      some.map((bucket) => column(bucket, x, y)),
    );
  const unknown = periods.filter((each) => !each.isKnown);
  const unknownTime = unknown.length > 0 && {
    since: unknown[0].since,
    until: unknown.at(-1).until,
  };
  return [
    svg("g", {}, unknownTime && [band(unknownTime, "unknown"), unknownLabel(unknownTime, x)]),
    svg("g", {}, pointed && band(pointed, "pointed")),
    svg(
      "g",
      {},
      values.map((value) => valueLine(value, y(value), right)),
    ),
    svg("g", {}, timeLabels(whole, bucketMs, x, bottom)),
    columns(
      "positive",
      buckets.filter((bucket) => bucket.estimate > 0),
    ),
    columns(
      "negative",
      buckets.filter((bucket) => bucket.estimate < 0),
    ),
    path(
      "bracket",
      buckets.map((bucket) => bracket(bucket, x, y)),
    ),
  ];
}

/** Return the time that is this many pixels from the chart's left edge, or null in its margin. */
export function timeAt(pixels, periods, size) {
  if (pixels < MARGIN.left) return null;
  const times = [periods[0].since, periods.at(-1).until];
  return linear([MARGIN.left, size.width - MARGIN.right], times)(pixels);
}

function linear([fromStart, fromEnd], [toStart, toEnd]) {
  return (value) => toStart + ((value - fromStart) * (toEnd - toStart)) / (fromEnd - fromStart);
}

/** Return the least and the greatest value to show, which take in zero and every interval. */
function valueExtent(buckets) {
  const least = buckets.reduce((value, each) => Math.min(value, each.low, each.estimate), 0);
  const most = buckets.reduce((value, each) => Math.max(value, each.high, each.estimate), 0);
  return least === most ? [0, 1] : [least, most];
}

/** Return round, evenly spaced values within the extent. */
function valueTicks([least, most]) {
  const rough = (most - least) / VALUE_STEPS;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(least / step);
  const length = Math.floor(most / step) - first + 1;
  return Array.from({ length }, (_, at) => (first + at) * step);
}

function valueLine(value, y, right) {
  const isExtreme = value !== 0 && (Math.abs(value) >= 1e15 || Math.abs(value) < 1e-3);
  const label = (isExtreme ? SCIENTIFIC : COMPACT).format(value).replaceAll("-", "−");
  const sharpY = Math.round(y) + 0.5;
  const ends = { x1: MARGIN.left, x2: right, y1: sharpY, y2: sharpY };
  return [
    svg("line", { class: value === 0 ? "zero" : "grid", ...ends }),
    svg("text", { x: MARGIN.left - 8, y: y + 4, "text-anchor": "end" }, label),
  ];
}

/** Label round times, as many as fit. A bucket of whole days has its date under its middle. */
function timeLabels({ since, until }, bucketMs, x, bottom) {
  const step = timeStep((TIME_LABEL_WIDTH * (until - since)) / (x(until) - x(since)), bucketMs);
  const shift = isMidnight(bucketMs) ? bucketMs / 2 : 0;
  const firstRound = Math.ceil(since / step) * step;
  const labels = [];
  for (
    let time = shift > 0 || firstRound >= until ? since : firstRound;
    time < until;
    time += step
  ) {
    const place = x(time + shift);
    const text = isMidnight(time) ? date(time) : clock(time, [time, step]);
    const anchor = place > x(until) - TIME_LABEL_WIDTH / 4 ? "end" : "middle";
    labels.push(
      svg("line", { class: "zero", x1: place, x2: place, y1: bottom, y2: bottom + 4 }),
      svg("text", { x: place, y: bottom + 18, "text-anchor": anchor }, text),
    );
  }
  return labels;
}

/** Return a whole number of buckets that is at least this long, and a round time if possible. */
function timeStep(leastMs, bucketMs) {
  const round = TIME_STEPS_MS.find((ms) => ms >= leastMs && ms % bucketMs === 0);
  const plain = Math.ceil(leastMs / bucketMs) * bucketMs;
  return round <= 3 * plain ? round : plain;
}

function unknownLabel({ since, until }, x) {
  const fits = x(until) - x(since) > 100;
  return fits && svg("text", { x: x(since) + 8, y: MARGIN.top + 16 }, "not fully kept");
}

/** Return the middle and the width of a bucket's column, which is never too thin to see. */
function columnPlace({ since, until }, x) {
  const width = Math.min(Math.max(0.76 * (x(until) - x(since)), 1), MAX_COLUMN_WIDTH);
  return { middle: (x(since) + x(until)) / 2, width };
}

function column(bucket, x, y) {
  const { middle, width } = columnPlace(bucket, x);
  const height = Math.sign(-bucket.estimate) * Math.max(Math.abs(y(bucket.estimate) - y(0)), 1);
  return `M${middle - width / 2} ${y(0)}h${width}v${height}h${-width}z`;
}

function bracket(bucket, x, y) {
  if (String(bucket.low) === String(bucket.high)) return "";
  const { middle, width } = columnPlace(bucket, x);
  const cap = (value) =>
    `M${middle - Math.min(width, 12) / 4} ${y(value)}h${Math.min(width, 12) / 2}`;
  return `M${middle} ${y(bucket.low)}V${y(bucket.high)}${cap(bucket.low)}${cap(bucket.high)}`;
}
