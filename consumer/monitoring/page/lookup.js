// The box that looks up a key or a range, and its answer.

import { choose } from "./choices.js";
import { byId, html, update } from "./dom.js";
import { amount, interval, percent, sentence } from "./format.js";
import { showHistory } from "./history.js";
import { escapeUnseen, exampleKey, showKey, typedParts, withinGroup } from "./keys.js";

let isAwaited = false; // the user has just asked for a key, and has not yet seen the answer

export function listenToLookup() {
  byId("lookup-form").addEventListener("submit", (event) => {
    event.preventDefault();
    isAwaited = true;
    choose({ key: byId("key").value.trim() || null });
  });
  document.querySelector(".rankings").addEventListener("click", ({ target }) => {
    const link = target.closest("a[href]");
    if (link?.hasAttribute("aria-current")) {
      reveal();
    } else if (link) {
      isAwaited = true;
    }
  });
}

/** Put the chosen key into the box, after the choices have changed. A refresh leaves it alone. */
export function resetLookupBox({ key }) {
  byId("key").value = key ?? "";
}

export function showLookup(view) {
  const { info, choices } = view;
  const reply = view.replies.lookup;
  update(byId("lookup-title"), info.range ? "Look up a key or a range" : "Look up a key");
  update(byId("key-hint"), hint(info, choices.group));
  byId("key").setAttribute("aria-invalid", Boolean(reply?.error));
  update(byId("answer"), reply && answer(reply, choices.group));
  showHistory(reply?.results?.[0].history ? reply : null, info);
  if (isAwaited && reply) {
    update(byId("announcement"), byId("answer").innerText);
    reveal();
  }
  isAwaited = false;
}

function reveal() {
  byId("lookup").scrollIntoView({ block: "nearest" });
}

function hint(info, group) {
  if (info.key_type === "ipv4") return "An address, a block like 10.0.0.0/8, or LOW:HIGH.";
  if (info.range) return `An integer, or LOW:HIGH within ${info.range.join(":")}.`;
  const parts = typedParts(info, group);
  if (info.group && group === null) {
    const example =
      parts === 2 ? '["group", "key"]' : `the group and the key as ${exampleKey(parts)}`;
    return `Type ${example}, or choose a key above.`;
  }
  if (parts > 1) return `Type a key's parts as ${exampleKey(parts)}, or choose a key above.`;
  return `Type a key${group === null ? "" : " of this group"}, or choose one above.`;
}

function answer(reply, group) {
  if (!reply.ok) return html("p", { class: "error" }, escapeUnseen(sentence(reply.error.message)));
  const [result] = reply.results;
  const scope = reply.span ? "in this span" : "over all time";
  return [
    html("p", { class: "key" }, subject(result, group)),
    html("p", { class: "estimate" }, amount(result.estimate)),
    html(
      "p",
      { class: "caption" },
      html("span", { class: "interval" }, interval(result)),
      ` with ${percent(reply.confidence)} confidence, ${scope}`,
    ),
    !reply.complete && html("p", { class: "caption error" }, "This total is incomplete."),
    reply.historyError &&
      html(
        "p",
        { class: "caption" },
        "There are too many buckets to chart. Choose a shorter span.",
      ),
  ];
}

function subject({ key, range }, group) {
  if (range === undefined) return showKey(withinGroup(key, group));
  return escapeUnseen(Array.isArray(range) ? range.join(" to ") : range);
}
