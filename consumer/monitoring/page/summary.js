// The first panel: the verdict on the answers, the exact sums and the measured error.

import { byId, html, update } from "./dom.js";
import { judge } from "./findings.js";
import { amount, count, interval, percent, period } from "./format.js";
import { spellKey } from "./keys.js";

const UNKNOWN = "–";

export function showSummary(view) {
  const { level, headline, coverage, findings } = judge(view);
  byId("trust").dataset.level = level;
  update(byId("verdict"), headline);
  update(byId("coverage"), coverage);
  update(
    byId("findings"),
    findings.map((each) => html("li", { class: each.level }, each.text)),
  );
  update(byId("sums"), groupSum(view), sums(view), accuracy(view));

  const { span } = view.replies.summary;
  update(byId("covered"), span && `${period(span)} UTC`);
  const confidence = percent(view.info.confidence);
  update(
    byId("legend"),
    `Each bar is an estimate, and the bracket on it is its ${confidence} interval. `,
    "The intervals of ranked keys miss more often, because noise helps a key into a ranking.",
  );
}

/** Replace the verdict, which was about figures that are no longer being updated. */
export function showOldVerdict() {
  byId("trust").dataset.level = "old";
  update(byId("verdict"), "These answers are out of date");
  update(byId("coverage"));
}

function figure(name, label, value, caption) {
  return html(
    "div",
    { "data-id": name, class: value.length > 14 && "wide" },
    html("dt", {}, label),
    html("dd", { class: "value" }, value),
    html("dd", { class: "caption" }, caption),
  );
}

function groupSum({ choices, replies }) {
  const result = replies.groups?.results?.find((each) => spellKey(each.group) === choices.group);
  return result && figure("group", "This group's total", amount(result.estimate), interval(result));
}

function sums({ info, choices }) {
  const scope = (caption) => (choices.group === null ? caption : "of all groups");
  const keys = info.distinct_keys;
  const keysCaption = keys === null ? "needs an audit sample" : scope("from the audit sample");
  return [
    figure("total", "Total", amount(info.total), scope("sum of the deltas")),
    figure("volume", "Volume", amount(info.volume), scope("sum of their sizes")),
    figure("updates", "Updates", amount(info.updates), scope("deltas counted")),
    figure("keys", "Distinct keys", keys === null ? UNKNOWN : amount(keys), keysCaption),
  ];
}

function accuracy({ info }) {
  if (!info.audit_keys) {
    return [
      figure("error", "Mean error", UNKNOWN, "no key was audited"),
      figure("inside", "Inside intervals", UNKNOWN, "no key was audited"),
    ];
  }
  const error = amount(Number(Number(info.audit_mean_absolute_error).toPrecision(3)));
  const promised = `${percent(info.confidence)} promised`;
  return [
    figure("error", "Mean error", error, `on ${count(info.audit_keys, "audited key")}`),
    figure("inside", "Inside intervals", percent(info.audit_coverage), promised),
  ];
}
