// Writes amounts, durations and times for people. Amounts keep every digit, and times are in UTC.

const DAY_MS = 86_400_000;
const UNITS = [
  { symbol: "d", name: "day", ms: DAY_MS },
  { symbol: "h", name: "hour", ms: 3_600_000 },
  { symbol: "m", name: "minute", ms: 60_000 },
  { symbol: "s", name: "second", ms: 1000 },
  { symbol: "ms", name: "millisecond", ms: 1 },
];
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const MAX_LISTED = 5;

/** Write a reply's number, given as a number or as its JSON text, with thousands separators. */
export function amount(value) {
  const [, sign, whole, fraction = "", exponent = "0"] =
    /^(-?)(\d+)(?:\.(\d+))?(?:e([+-]?\d+))?$/i.exec(String(value));
  const places = fraction.length - Number(exponent);
  const digits = (whole + fraction + "0".repeat(Math.max(-places, 0))).padStart(places + 1, "0");
  const point = digits.length - Math.max(places, 0);
  const grouped = BigInt(digits.slice(0, point)).toLocaleString("en-US");
  return (sign ? "−" : "") + grouped + (places > 0 ? `.${digits.slice(point)}` : "");
}

/** Write a change, with a plus sign if it is an increase. */
export function change(value) {
  return (Number(value) > 0 ? "+" : "") + amount(value);
}

/** Write the interval of a result that has `low` and `high`. */
export function interval({ low, high }) {
  return String(low) === String(high) ? "± 0" : `${amount(low)} to ${amount(high)}`;
}

/** Write a share such as 0.995 as a percentage. */
export function percent(share) {
  return `${Number((100 * Number(share)).toPrecision(10))}%`;
}

/** Write a number of things, as in "1 key" or "1,200 keys". */
export function count(number, noun) {
  return `${amount(number)} ${noun}${Number(number) === 1 ? "" : "s"}`;
}

/** Join the first few items, and say how many more there are. */
export function shortList(items) {
  const more = items.length - MAX_LISTED;
  return items.slice(0, MAX_LISTED).join(", ") + (more > 0 ? ` and ${amount(more)} more` : "");
}

/** Turn one of the worker's messages into a sentence. */
export function sentence(message) {
  return message.charAt(0).toUpperCase() + message.slice(1) + (/[.?]$/.test(message) ? "" : ".");
}

/** Return the milliseconds of a duration such as "5m", or null if the text is none. */
export function parseDuration(text) {
  const match = /^([1-9]\d{0,11})(ms|s|m|h|d)$/.exec(text);
  return match && Number(match[1]) * UNITS.find((unit) => unit.symbol === match[2]).ms;
}

/** Write a duration as a request has it, such as "5m". */
export function durationCode(ms) {
  const unit = largestUnit(ms);
  return `${ms / unit.ms}${unit.symbol}`;
}

/** Write a duration to follow a word like "last" or "each": "5 minutes", or just "hour". */
export function duration(ms) {
  const unit = largestUnit(ms);
  return ms === unit.ms ? unit.name : count(ms / unit.ms, unit.name);
}

function largestUnit(ms) {
  return UNITS.find((unit) => ms % unit.ms === 0);
}

export function date(ms) {
  const moment = new Date(ms);
  return `${moment.getUTCDate()} ${MONTHS[moment.getUTCMonth()]} ${moment.getUTCFullYear()}`;
}

/** Write a time of day, as finely as any of the times in `alike` needs. */
export function clock(ms, alike = [ms]) {
  const [, time] = new Date(ms).toISOString().split("T");
  if (alike.some((each) => each % 1000 !== 0)) return time.slice(0, 12);
  return time.slice(0, alike.some((each) => each % 60_000 !== 0) ? 8 : 5);
}

/** Write the time of day of an event on this page, to the second. */
export function timeOfDay(ms) {
  return `${clock(ms, [1000])} UTC`;
}

export function isMidnight(ms) {
  return ms % DAY_MS === 0;
}

/** Write a date, and its time of day unless that is midnight. */
export function moment(ms) {
  return isMidnight(ms) ? date(ms) : `${date(ms)}, ${clock(ms)}`;
}

/** Write a time range, whose end is not included. Whole days are named by the first and last. */
export function period({ since, until }) {
  const ends = [since, until];
  const isOneDay = date(since) === date(until - 1);
  if (ends.every(isMidnight))
    return isOneDay ? date(since) : `${date(since)} to ${date(until - 1)}`;
  const endDate = isOneDay ? "" : `${date(until)}, `;
  return `${date(since)}, ${clock(since, ends)} to ${endDate}${clock(until, ends)}`;
}
