// The spans that a user can choose, and the time range that each one asks the worker for.
//
//   last-5m        the five minutes up to now, by the worker's clock
//   newest-7d      the seven days up to the end of the newest bucket, for data that is not recent
//   SINCE-UNTIL    between two times, in epoch milliseconds
//
// No span means all time. `info` is the result of an `info` query, which describes the buckets.

import { QueryError } from "./api.js";
import { duration, durationCode, moment, parseDuration } from "./format.js";

const USUAL_LENGTHS = "10s 30s 1m 5m 15m 1h 6h 1d 7d 30d 90d 365d".split(" ").map(parseDuration);
const MAX_LENGTH = parseDuration("365000d");
const BUCKET_COUNTS = [1, 4, 12, 48]; // for a window that few of the usual lengths are multiples of

/** Return `{kind, length}` or `{kind: "between", since, until}`, or null if the text is no span. */
export function parseSpan(span) {
  const between = /^(\d{1,15})-(\d{1,15})$/.exec(span);
  if (between) return { kind: "between", since: Number(between[1]), until: Number(between[2]) };
  const [, kind, code] = /^(last|newest)-(.*)$/.exec(span) ?? [];
  const length = parseDuration(code);
  return length !== null && length <= MAX_LENGTH ? { kind, length } : null;
}

export function spanLabel(span) {
  const parsed = parseSpan(span);
  if (!parsed) return "Unknown span";
  if (parsed.kind === "between") return "Between two times";
  return `${parsed.kind === "last" ? "Last" : "Newest"} ${duration(parsed.length)}`;
}

/** Return the spans that can have data, as lists under headings. */
export function offeredSpans(info) {
  if (info.kept_until === null) return [];
  const bucket = parseDuration(info.window);
  const kept = bucket * info.keep;
  let lengths = USUAL_LENGTHS.filter((length) => length % bucket === 0 && length <= kept);
  if (lengths.length < 2) lengths = BUCKET_COUNTS.map((buckets) => buckets * bucket);
  lengths = [...new Set([bucket, ...lengths])].filter((length) => length <= kept);

  // A span up to now also takes in the bucket that is filling, so it needs one bucket more.
  const upToNow = lengths.filter((length) => length < kept && reaches(info, length));
  const upToNewest = isCurrent(info) && upToNow.length > 0 ? [] : lengths;
  const lists = [
    { heading: "Up to now", spans: upToNow.map((length) => `last-${durationCode(length)}`) },
    {
      heading: `Up to ${moment(info.kept_until)}`,
      spans: upToNewest.map((length) => `newest-${durationCode(length)}`),
    },
  ];
  return lists.filter((list) => list.spans.length > 0);
}

/** Return the request's fields for a span. Throw QueryError if it is none. */
export function timeFields(span, info) {
  if (span === null) return {};
  const parsed = parseSpan(span);
  if (!parsed) throw new QueryError("bad_request", "the span in this page's address is not valid");
  if (parsed.kind === "between") return { since: parsed.since, until: parsed.until };
  if (parsed.kind === "last" || !info.kept_until) return { last: durationCode(parsed.length) };
  return endingAt(info.kept_until, parsed.length);
}

/**
 * Return the time range for `movers`, which is one bucket if no span is chosen. Unless the user
 * gave both ends, it leaves out the bucket that may be filling, where all keys would seem to drop.
 */
export function moversTimeFields(span, info) {
  const bucket = parseDuration(info.window);
  const parsed = parseSpan(span) ?? { kind: isCurrent(info) ? "last" : "newest", length: bucket };
  if (parsed.kind === "between") return timeFields(span, info);
  if (parsed.kind === "last" || !info.kept_until) return { last: durationCode(parsed.length) };
  return endingAt(info.kept_until - bucket, parsed.length);
}

function endingAt(until, length) {
  // As text, because the worker refuses numbers so small that they may be meant as seconds.
  const iso = (ms) => new Date(ms).toISOString();
  return { since: iso(until - length), until: iso(until) };
}

/** Tell whether any kept bucket may lie within this time before now. */
function reaches(info, length) {
  const now = Date.now();
  return info.kept_until > now - length && info.kept_since <= now + length;
}

function isCurrent(info) {
  return reaches(info, Math.max(parseDuration(info.window), 60_000));
}
