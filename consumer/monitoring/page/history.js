// A looked-up key's history over the time buckets, as a chart and as a table.
//
// The reply lists only the buckets that are kept. A time between them had no updates, so its total
// is zero. A time before `complete_since` is different: its updates may be in no bucket.

import { chartMarks, timeAt } from "./chart.js";
import { byId, html, update } from "./dom.js";
import { amount, duration, interval, parseDuration, period } from "./format.js";

const MIN_CHART_WIDTH = 100;

let periods = []; // what is shown: see `toPeriods`
let bucketMs = null;
let pointerX = null; // where the pointer is over the chart, in pixels

export function listenToHistory() {
  const chart = byId("chart");
  const point = (x) => {
    pointerX = x;
    drawChart();
  };
  for (const type of ["pointermove", "pointerdown"]) {
    chart.addEventListener(type, ({ clientX }) => point(clientX - chart.getBoundingClientRect().x));
  }
  chart.addEventListener("pointerleave", ({ pointerType }) => {
    if (pointerType === "mouse") point(null); // a finger leaves as soon as it has pointed
  });
  new ResizeObserver(drawChart).observe(chart);
  byId("history-details").addEventListener("toggle", drawTable);
}

/** Show the history in a reply to `point` or `range`, or hide the panel if the reply is null. */
export function showHistory(reply, info) {
  periods = reply ? toPeriods(reply, info) : [];
  byId("history").hidden = periods.length === 0;
  if (periods.length === 0) return;
  bucketMs = parseDuration(info.window);
  const title = `Total in each ${duration(bucketMs)}`;
  update(byId("history-title"), title);
  byId("chart").setAttribute("aria-label", `${title}. The table below has the same figures.`);
  drawChart();
  drawTable();
}

/**
 * Return consecutive periods that fill the reply's span, or else the time of the kept buckets.
 * Each is `{since, until, isKnown, bucket}`, where `bucket` is null for a stretch that has none.
 */
function toPeriods(reply, info) {
  const buckets = reply.results[0].history;
  if (!reply.span && buckets.length === 0) return [];
  const whole = reply.span ?? { since: buckets[0].since, until: buckets.at(-1).until };
  const knownSince = (reply.span ?? info).complete_since ?? whole.since;
  const found = [];
  let reached = whole.since;
  const extendTo = (until, bucket) => {
    if (until <= reached) return;
    const isKnown = bucket ? bucket.complete !== false : reached >= knownSince;
    found.push({ since: reached, until, isKnown, bucket });
    reached = until;
  };
  const skipTo = (until) => {
    extendTo(Math.min(knownSince, until), null);
    extendTo(until, null);
  };
  for (const bucket of buckets) {
    skipTo(bucket.since);
    extendTo(bucket.until, bucket);
  }
  skipTo(whole.until);
  return found;
}

/** Return a period's total and the remark on it, as text. */
function describe({ isKnown, bucket }) {
  if (!bucket) return isKnown ? ["0", "no updates"] : ["unknown", "not kept"];
  return [amount(bucket.estimate), interval(bucket) + (isKnown ? "" : ", incomplete")];
}

function drawChart() {
  const chart = byId("chart");
  const size = chart.getBoundingClientRect();
  if (periods.length === 0 || size.width < MIN_CHART_WIDTH) return;
  const time = pointerX === null ? null : timeAt(pointerX, periods, size);
  const pointed = time === null ? null : periods.find((each) => time < each.until);
  update(chart, chartMarks(periods, bucketMs, size, pointed));
  if (pointed) {
    const [total, remark] = describe(pointed);
    update(byId("readout"), `${period(pointed)}: `, html("strong", {}, total), ` (${remark})`);
  } else {
    update(
      byId("readout"),
      `${period({ since: periods[0].since, until: periods.at(-1).until })} UTC`,
    );
  }
}

function drawTable() {
  if (!byId("history-details").open) {
    update(byId("history-table"));
    return;
  }
  const headings = ["Time (UTC)", "Total", "Interval"].map((text) =>
    html("th", { scope: "col" }, text),
  );
  const rows = periods.map((each) =>
    html(
      "tr",
      { "data-id": each.since },
      html("th", { scope: "row" }, period(each)),
      describe(each).map((text) => html("td", {}, text)),
    ),
  );
  update(
    byId("history-table"),
    html("thead", {}, html("tr", {}, headings)),
    html("tbody", {}, rows),
  );
}
