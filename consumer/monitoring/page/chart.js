// Draws history.js's periods as columns from zero, with their intervals, on an axis of time.
//
// All columns of one color are one path, so thousands of buckets make only a few elements.

import { svg } from "./dom.js";
import { clock, date, isMidnight } from "./format.js";

const MARGIN = { left: 48, right: 4, top: 8, bottom: 24 };
const VALUE_STEPS = 4;
const TIME_LABEL_WIDTH = 130;
const MAX_COLUMN_WIDTH = 56;
const DAY_SECONDS = 86_400;
const TIME_STEPS_MS = [
  ...[1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200],
  ...[1, 2, 7, 14, 28, 56, 91, 182, 364].map((days) => days * DAY_SECONDS),
].map((seconds) => seconds * 1000);
const COMPACT = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const SCIENTIFIC = new Intl.NumberFormat("en-US", { notation: "scientific" });

/** Return the children of a chart of this size. `pointed` is the period to highlight, or null. */
export function chartMarks(periods, size, pointed) {
  const right = size.width - MARGIN.right;
  const bottom = size.height - MARGIN.bottom;
  const buckets = periods.map((each) => each.bucket).filter(Boolean);
  const values = valueTicks(buckets);
  const x = linear([periods[0].since, periods.at(-1).until], [MARGIN.left, right]);
  const y = linear([values[0], values.at(-1)], [bottom, MARGIN.top]);

  const band = ({ since, until }, kind) => {
    const box = { x: x(since), y: MARGIN.top, width: x(until) - x(since), height: bottom - MARGIN.top };
    return svg("rect", { class: kind, ...box });
  };
  const path = (kind, shapes) => svg("path", { class: kind, d: shapes.join("") });
  const columns = (kind, some) => path(kind, some.map((bucket) => column(bucket, x, y)));
  const unknown = periods.filter((each) => !each.isKnown);
  const unknownTime = unknown.length > 0 && { since: unknown[0].since, until: unknown.at(-1).until };
  return [
    svg("g", {}, unknownTime && [band(unknownTime, "unknown"), unknownLabel(unknownTime, x)]),
    svg("g", {}, pointed && band(pointed, "pointed")),
    svg("g", {}, values.map((value) => valueLine(value, y(value), right))),
    svg("g", {}, timeLabels(periods, x, bottom, right)),
    columns("positive", buckets.filter((bucket) => bucket.estimate > 0)),
    columns("negative", buckets.filter((bucket) => bucket.estimate < 0)),
    path("bracket", buckets.map((bucket) => bracket(bucket, x, y))),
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

/** Return round, evenly spaced values that take in zero and every interval. */
function valueTicks(buckets) {
  const least = buckets.reduce((value, each) => Math.min(value, each.low, each.estimate), 0);
  const most = buckets.reduce((value, each) => Math.max(value, each.high, each.estimate), 0);
  if (least === most) return [0, 1];
  const rough = (most - least) / VALUE_STEPS;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(least / step);
  const length = Math.ceil(most / step) - first + 1;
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

/** Label round times, as many as fit, and none finer than the periods. */
function timeLabels(periods, x, bottom, right) {
  const since = periods[0].since;
  const until = periods.at(-1).until;
  const shortest = periods.reduce((ms, each) => Math.min(ms, each.until - each.since), Infinity);
  const fitting = ((until - since) * TIME_LABEL_WIDTH) / Math.max(right - MARGIN.left, 300);
  const rough = Math.max(fitting, Math.min(shortest, (until - since) / (periods.length > 1 ? 1 : 2)));
  const longest = TIME_STEPS_MS.at(-1);
  const step = TIME_STEPS_MS.find((ms) => ms >= rough) ?? Math.ceil(rough / longest) * longest;
  const labels = [];
  for (let time = Math.ceil(since / step) * step; time < until; time += step) {
    const text = isMidnight(time) ? date(time) : clock(time, [step]);
    const anchor = x(time) > right - 40 ? "end" : "middle";
    labels.push(
      svg("line", { class: "zero", x1: x(time), x2: x(time), y1: bottom, y2: bottom + 4 }),
      svg("text", { x: x(time), y: bottom + 18, "text-anchor": anchor }, text),
    );
  }
  return labels;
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
  const cap = (value) => `M${middle - Math.min(width, 12) / 4} ${y(value)}h${Math.min(width, 12) / 2}`;
  return `M${middle} ${y(bucket.low)}V${y(bucket.high)}${cap(bucket.low)}${cap(bucket.high)}`;
}
