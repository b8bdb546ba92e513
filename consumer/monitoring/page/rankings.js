// The largest keys, the smallest and the movers, as bars from zero with their intervals.

import { linkTo } from "./choices.js";
import { byId, html, svg, update } from "./dom.js";
import { isNearNoise } from "./findings.js";
import { amount, change, interval, period, sentence } from "./format.js";
import { escapeUnseen, showKey, spellKey, withinGroup } from "./keys.js";

const MAX_SHORT_AMOUNT = 14; // characters; a longer one leaves no room for a key beside it
const TITLES = { largest: "Largest totals", smallest: "Smallest totals", movers: "Movers" };
// For each order of a reply: what comes first, and the words for being past `unranked_bound`.
const ORDERS = {
  largest: { score: (value) => Number(value), within: "total is at most" },
  smallest: { score: (value) => -value, within: "total is at least" },
  absolute: { score: Math.abs, within: "change is within ±" },
};

export function showRankings(view) {
  for (const name of Object.keys(TITLES)) {
    const panel = byId(name);
    const reply = view.replies[name];
    panel.hidden = !reply;
    if (!reply) continue;
    const children = [heading(name, reply, view), body(reply, view)];
    keepingFocus(panel, () => update(panel, children));
  }
}

/** Run `redraw`. If the key that had the focus leaves the list, the one in its place gets it. */
function keepingFocus(panel, redraw) {
  const place = [...panel.querySelectorAll("a[href]")].indexOf(document.activeElement);
  redraw();
  if (place < 0 || panel.contains(document.activeElement)) return;
  const links = panel.querySelectorAll("a[href]");
  links[Math.min(place, links.length - 1)]?.focus({ preventScroll: true });
}

function heading(name, reply, { choices }) {
  let caption = reply.span ? "in this span" : "over all time";
  if (choices.prefix !== null) caption = `of /${choices.prefix} blocks, ${caption}`;
  if (name === "movers") caption = reply.ok && `${period(reply.span)} UTC`;
  const remark =
    name === "movers" && html("span", { class: "caption" }, " against the period before");
  return html(
    "header",
    {},
    html("h2", { id: `${name}-title` }, TITLES[name], remark),
    html("p", { class: "caption" }, reply.ok && caption),
  );
}

function body(reply, { choices, replies }) {
  if (!reply.ok) return html("p", { class: "empty" }, escapeUnseen(sentence(reply.error.message)));
  const warnings = caveats(reply).map((text) => html("p", { class: "caption caveat" }, text));
  if (reply.results.length === 0) {
    return [html("p", { class: "empty" }, "No keys to show."), warnings];
  }
  const position = scale([...reply.results, ...yardstick(reply, replies)]);
  const write = reply.previous_span ? change : amount;
  const rows = reply.results.map((result) => row(result, choices, position, write));
  const isLong = reply.results.some((result) => amount(result.estimate).length > MAX_SHORT_AMOUNT);
  return [html("ol", { class: isLong ? "ranking stacked" : "ranking" }, rows), warnings];
}

/**
 * Return other results that a list's scale must take in. If no total is negative, the smallest are
 * drawn on the scale of the largest, so that a count of 1 does not fill its track; and vice versa.
 */
function yardstick({ order, results }, replies) {
  const opposite = { largest: replies.smallest, smallest: replies.largest }[order];
  return ORDERS[order].score(results[0].estimate) > 0 ? [] : (opposite?.results ?? []);
}

/** Return the function that gives an amount's place along a bar's track, from 0 to 100. */
function scale(results) {
  const values = results
    .flatMap((result) => [result.low, result.estimate, result.high])
    .map(Number);
  const least = Math.min(0, ...values);
  const extent = Math.max(0, ...values) - least || 1;
  return (value) => (100 * (value - least)) / extent;
}

function row(result, choices, position, write) {
  const key = withinGroup(result.key, choices.group);
  const spelling = spellKey(key ?? "");
  // Only the start of a truncated key is known, and looking that up would find another key.
  const link = !result.truncated && linkTo({ ...choices, key: spelling });
  const isChosen = Boolean(link) && spelling === choices.key;
  return html(
    "li",
    { "data-id": spelling },
    html(
      "a",
      { href: link, "aria-current": isChosen && "true" },
      html(
        "span",
        { class: "key", title: spelling },
        result.truncated && html("span", { class: "tag" }, "cut short"),
        showKey(key ?? ""),
      ),
      html("span", { class: "estimate" }, write(result.estimate)),
      bar(result, position),
      html("span", { class: "interval" }, interval(result)),
    ),
  );
}

function bar({ estimate, low, high }, position) {
  const at = (value) => `${position(value).toFixed(2)}%`;
  const width = `${Math.abs(position(estimate) - position(0)).toFixed(2)}%`;
  const tick = (value) => ({ x1: at(value), x2: at(value), y1: 0, y2: 11 });
  const sign = estimate < 0 ? "negative" : "positive";
  return svg(
    "svg",
    { class: "bar", "aria-hidden": true },
    svg("rect", { class: "track", width: "100%", y: 2, height: 7, rx: 2 }),
    svg("rect", { class: sign, x: at(Math.min(0, estimate)), width, y: 2, height: 7, rx: 2 }),
    svg("line", { class: "zero", ...tick(0) }),
    String(low) !== String(high) &&
      svg(
        "g",
        { class: "bracket" },
        svg("line", { x1: at(low), x2: at(high), y1: 5.5, y2: 5.5 }),
        svg("line", tick(low)),
        svg("line", tick(high)),
      ),
  );
}

/** Return the sentences that say what may be wrong with this one list. */
function caveats(reply) {
  const sentences = [];
  const last = reply.results.at(-1);
  const bound = reply.unranked_bound ?? null;
  const { score, within } = ORDERS[reply.order];
  if (!reply.complete) sentences.push("This list is based on incomplete counts.");
  if (bound !== null && (!last || score(last.estimate) < score(bound))) {
    sentences.push(`Keys whose ${within} ${amount(bound)} may be missing.`);
  }
  if (last && isNearNoise(last)) sentences.push("The last keys may be ranked by chance.");
  return sentences.length > 0 ? [sentences.join(" ")] : [];
}
