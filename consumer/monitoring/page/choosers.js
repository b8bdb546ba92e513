// The choosers for the sketch, group, span and block length. Each appears only where it applies.

import { choose, currentChoices } from "./choices.js";
import { byId, html, update } from "./dom.js";
import { escapeUnseen, readPlainKey, spellKey } from "./keys.js";
import { offeredSpans, parseSpan, spanLabel } from "./spans.js";

const OTHER = " other"; // the option that opens a form; no group or span is spelled with this space
const PREFIXES = ["28", "24", "20", "16", "12", "8"];
const MAX_OPTION_LENGTH = 60;
const BY_NAME = new Intl.Collator("en", { numeric: true });
const CAN_TELL_OPEN = CSS.supports("selector(:open)");

const openForms = new Set(); // the ids of the choosers whose option OTHER the user has picked
let suggestedTimes = null; // what the form for two times starts with

export function listenToChoosers() {
  onPick("sketch", (sketch) =>
    choose({ sketch, group: null, span: null, prefix: null, key: null }),
  );
  onPick("group", chooseGroup);
  onPick("span", (span) => choose({ span }));
  onPick("prefix", (prefix) => choose({ prefix }));
  onSubmit("group", () => chooseGroup(spellKey(readPlainKey(byId("group-name").value.trim()))));
  onSubmit("span", chooseTimes);
  for (const id of ["since", "until"]) {
    byId(id).addEventListener("input", () => byId("until").setCustomValidity(""));
  }
}

/** Close the forms, or fill them in, after the choices have changed. */
export function resetChooserForms({ span }) {
  openForms.clear();
  const parsed = parseSpan(span);
  if (parsed?.kind === "between") {
    openForms.add("span");
    fillTimes(parsed);
  }
}

/** Show the choosers for what the loader knows so far. `shownSpan` is the figures' span, if any. */
export function showChoosers(choices, { sketches, sketch, info, groups }, shownSpan) {
  const names = (sketches ?? []).map((each) => each.sketch);
  const sketchOptions = including(names, sketch).map((name) => option(name, escapeUnseen(name)));
  show("sketch", sketchOptions.length > 1 && sketchOptions, sketch);
  show("group", info?.group && groupOptions(choices.group, groups), choices.group);
  show("span", info?.window && spanOptions(choices.span, info), choices.span);
  show("prefix", info?.key_type === "ipv4" && prefixOptions(choices.prefix), choices.prefix);

  const topics = sketches?.find((each) => each.sketch === sketch)?.topics.join(", ");
  update(byId("topics"), topics);
  document.title = topics ? `${topics} · ksketch` : "ksketch";
  const kept = info?.kept_until && { since: info.kept_since, until: info.kept_until };
  suggestedTimes = shownSpan ?? kept;
}

function onPick(id, pick) {
  byId(id).addEventListener("change", ({ target }) => {
    if (target.value === OTHER) {
      openForms.add(id);
      if (id === "span" && suggestedTimes) fillTimes(suggestedTimes);
    } else {
      openForms.delete(id);
      pick(target.value || null);
    }
    showForm(id);
  });
}

function onSubmit(id, submit) {
  byId(`other-${id}`).addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
}

function chooseGroup(group) {
  // A key is typed without its group only inside one, so it cannot be carried in or out.
  const before = currentChoices();
  choose({ group, key: group !== null && before.group !== null ? before.key : null });
  byId("group").focus(); // its form is about to close
}

function chooseTimes() {
  const since = byId("since").valueAsNumber;
  const until = byId("until").valueAsNumber;
  if (since >= 0 && since < until) {
    choose({ span: `${since}-${until}` });
  } else {
    byId("until").setCustomValidity("The end must be after the start, and both after 1969.");
    byId("until").reportValidity();
  }
}

function fillTimes({ since, until }) {
  byId("since").valueAsNumber = since - (since % 1000);
  byId("until").valueAsNumber = Math.ceil(until / 1000) * 1000;
}

/** Give a chooser these options, or hide it if there are none. An open list is left as it is. */
function show(id, options, chosen) {
  const select = byId(id);
  select.closest("label").hidden = !options;
  showForm(id);
  if (!options || select.matches(CAN_TELL_OPEN ? ":open" : ":focus")) return;
  update(select, options);
  select.value = openForms.has(id) ? OTHER : (chosen ?? "");
}

function showForm(id) {
  const form = byId(`other-${id}`);
  if (form) form.hidden = !openForms.has(id) || byId(id).closest("label").hidden;
}

function option(value, label) {
  const short = label.length > MAX_OPTION_LENGTH ? `${label.slice(0, MAX_OPTION_LENGTH)}…` : label;
  return html("option", { value, "data-id": value }, short);
}

function including(values, chosen) {
  return chosen === null || values.includes(chosen) ? values : [...values, chosen];
}

function groupOptions(chosen, groups) {
  const whole = (groups?.results ?? []).filter((result) => !result.truncated);
  const listed = whole.map((result) => spellKey(result.group));
  const hasAll = groups?.all_tracked && groups.group_count <= listed.length;
  return [
    option("", "All groups"),
    including(listed, chosen)
      .sort(BY_NAME.compare)
      .map((name) => option(name, escapeUnseen(name))),
    !hasAll && option(OTHER, "Another group…"),
  ];
}

function spanOptions(chosen, info) {
  const lists = offeredSpans(info);
  const spanOption = (span) => option(span, spanLabel(span));
  const isListed = lists.some((list) => list.spans.includes(chosen));
  const needsOption = chosen !== null && !isListed && parseSpan(chosen)?.kind !== "between";
  return [
    option("", "All time"),
    needsOption && spanOption(chosen),
    lists.map((list) => html("optgroup", { label: list.heading }, list.spans.map(spanOption))),
    option(OTHER, "Between two times…"),
  ];
}

function prefixOptions(chosen) {
  const blocks = including(PREFIXES, chosen).map((bits) => option(bits, `/${bits} blocks`));
  return [option("", "Single addresses"), blocks];
}
