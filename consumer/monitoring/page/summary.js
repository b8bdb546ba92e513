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
  update(byId("sums"), amounts(view), counts(view), accuracy(view));

  const { span } = view.replies.summary;
  update(byId("covered"), span && `${period(span)} UTC`);
  const confidence = percent(view.info.confidence);
  update(
    byId("legend"),
    `Each bar is an estimate, and the bracket on it is its ${confidence} interval. `,
    "Noise helps a key into a ranking, so ranked keys miss their intervals more often, even ± 0.",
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

/** Return the chosen group's total and volume if they are known, and otherwise the sketch's. */
function amounts({ info, choices, replies }) {
  const group = replies.groups?.results?.find((each) => spellKey(each.group) === choices.group);
  if (group) {
    return [
      figure("total", "This group's total", amount(group.estimate), interval(group)),
      figure("volume", "This group's volume", amount(group.volume), "or less"),
    ];
  }
  return [
    figure("total", "Total", amount(info.total), scoped("sum of the deltas", choices)),
    figure("volume", "Volume", amount(info.volume), scoped("sum of their sizes", choices)),
  ];
}

function counts({ info, choices }) {
  const keys = info.distinct_keys;
  return [
    figure("updates", "Updates", amount(info.updates), scoped("deltas counted", choices)),
    keys === null
      ? figure("keys", "Distinct keys", UNKNOWN, "needs an audit sample")
      : figure("keys", "Distinct keys", amount(keys), scoped("from the audit sample", choices)),
  ];
}

/** Inside a group, a figure of the whole sketch says so in place of its usual caption. */
function scoped(caption, { group }) {
  return group === null ? caption : "of all groups";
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
