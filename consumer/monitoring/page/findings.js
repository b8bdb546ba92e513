// Judges how far a view's answers can be trusted, and says why in plain words.
//
// A finding has a `level` and a `text`. The levels are `incomplete` if records are left out of the
// figures, `caution` if the figures may mislead, and `note` for what is only worth knowing.

import { amount, count, moment, percent, period, shortList } from "./format.js";
import { escapeUnseen } from "./keys.js";

const OLD_SECONDS = 60; // several checkpoint intervals, at their default
// The coverage may fall short by as much as the alert KsketchCoverageLow allows.
const CALIBRATION_ALLOWANCE = 0.01;
const STANDARD_ERRORS = 4;

/** Return the verdict as `{level, headline, coverage, findings}`, the worst finding first. */
export function judge(view) {
  const replies = Object.values(view.replies).filter((reply) => reply.ok);
  const findings = [...leftOut(view, replies), ...doubts(view), ...notes(replies), ...age(replies)];
  const has = (level) => findings.some((finding) => finding.level === level);
  const coverage = describeCoverage(view, replies, has("incomplete"));
  if (has("incomplete")) {
    return { level: "incomplete", headline: "These answers are incomplete", coverage, findings };
  }
  if (Number(view.info.updates) === 0) {
    const headline = view.replies.summary.span
      ? "Nothing was counted in this span"
      : "Nothing has been counted yet";
    return { level: "empty", headline, coverage, findings };
  }
  if (has("caution")) {
    return { level: "caution", headline: "Read these answers with care", coverage, findings };
  }
  return { level: "good", headline: "These answers are complete", coverage, findings };
}

/** Tell whether a result's interval is so wide that its place in a ranking may be chance. */
export function isNearNoise({ estimate, low, high }) {
  return 2 * (high - low) > Math.abs(estimate);
}

function describeCoverage({ info, replies: { summary } }, replies, isIncomplete) {
  const counted = Object.values(summary.positions).flatMap(Object.keys).length;
  const missing = Object.values(summary.missing ?? {}).flat().length;
  if (Number(info.updates) === 0 && summary.span && info.kept_until !== null) {
    const kept = period({ since: info.kept_since, until: info.kept_until });
    return `The kept buckets cover ${kept} UTC.`;
  }
  if (replies.some((reply) => reply.missing)) {
    return `They cover ${amount(counted)} of ${count(counted + missing, "partition")}.`;
  }
  if (isIncomplete) return ""; // the findings say what is left out
  const partitions =
    counted === 1 ? "The one partition is" : `All ${amount(counted)} partitions are`;
  return `${partitions} included, as far as the workers have read.`;
}

function* leftOut({ replies: { summary } }, replies) {
  const incomplete = (text) => ({ level: "incomplete", text });
  const missing = replies.find((reply) => reply.missing)?.missing;
  if (missing) {
    const names = Object.entries(missing).flatMap(([topic, numbers]) =>
      numbers.map((number) => `${topic}[${number}]`),
    );
    yield incomplete(`Not counted so far: ${shortList(names)}.`);
  }
  if (summary.span && !summary.span.complete) {
    yield incomplete(
      "The buckets for a part of this span were dropped or never kept. " +
        `Spans from ${moment(summary.span.complete_since)} UTC on are complete.`,
    );
  }
  if (summary.gaps) {
    const names = summary.gaps.map((gap) => `${gap.topic}[${gap.partition}] (${gap.cause})`);
    yield incomplete(`The counts have gaps in ${shortList(names)}.`);
  }
}

function* doubts({ info, replies: { summary, largest, smallest, movers } }) {
  const caution = (text) => ({ level: "caution", text });
  if (summary.rejected > 0) {
    const rejected = count(summary.rejected, "bad record");
    const when = summary.span ? ", over all time" : "";
    yield caution(`The totals leave out ${rejected}${when}. The worker's log gives the reasons.`);
  }
  if (movers?.ok && !(movers.span.complete && movers.previous_span.complete)) {
    yield caution("The movers compare times that the buckets cover only in part.");
  }
  const leaders = [largest.results?.[0], smallest.results?.[0]].filter(Boolean);
  if (leaders.length > 0 && leaders.every(isNearNoise)) {
    const flag = summary.span ? "--window-epsilon" : "--epsilon";
    yield caution(
      "The intervals are about as wide as the leading totals, so the rankings may be chance. " +
        `A smaller ${flag} narrows them.`,
    );
  }
  if (isCoverageLow(info)) {
    yield caution(
      `Only ${percent(info.audit_coverage)} of the audited keys are inside their intervals, ` +
        `which promise ${percent(info.confidence)}.`,
    );
  }
}

function isCoverageLow({ audit_keys: keys, audit_coverage: coverage, confidence }) {
  if (!keys) return false;
  const standardError = Math.sqrt((confidence * (1 - confidence)) / keys);
  return coverage < confidence - CALIBRATION_ALLOWANCE - STANDARD_ERRORS * standardError;
}

/** Yield each of the worker's notes once. One about a group explains why a ranking may be wrong. */
function* notes(replies) {
  const seen = new Set();
  for (const reply of replies) {
    if (reply.note && !seen.has(reply.note)) {
      seen.add(reply.note);
      yield { level: "caution", text: escapeUnseen(reply.note) };
    }
  }
}

function* age(replies) {
  const seconds = Math.round(Math.max(...replies.map((reply) => Number(reply.age_seconds ?? 0))));
  if (seconds > 0) {
    const level = seconds > OLD_SECONDS ? "caution" : "note";
    yield { level, text: `The counts of other workers are up to ${amount(seconds)} s old.` };
  }
}
