// The live page's entry point. It joins the choices, the queries and the panels.
//
// choices.js reads what the user wants from the URL. poller.js decides when loader.js asks the
// worker for it. The replies of one refresh make a view, which all panels draw at the same moment.
//
// Invariant: the state is `live` only while the figures are recent and match the choices.

import { QueryError } from "./api.js";
import { currentChoices, haveSameScope } from "./choices.js";
import { listenToChoosers, resetChooserForms, showChoosers } from "./choosers.js";
import { byId, update } from "./dom.js";
import { listenToHistory } from "./history.js";
import { Loader } from "./loader.js";
import { listenToLookup, resetLookupBox, showLookup } from "./lookup.js";
import { Poller } from "./poller.js";
import { showRankings } from "./rankings.js";
import { askForToken, clearProblem, onToken, showProblem, showState } from "./status.js";
import { showOldVerdict, showSummary } from "./summary.js";

const loader = new Loader();
const poller = new Poller({
  load: (send) => loader.load(choices, send),
  onLoaded,
  onFailed,
  onOverdue,
});
let choices = currentChoices();
let shown = null; // the figures on the page, as {view, choices, at}
let state = "loading";

function setState(next) {
  state = next;
  showState(state, shown?.at ?? null);
}

function onLoaded(view, askedAt) {
  shown = { view, choices, at: askedAt };
  clearProblem();
  setState(poller.isPaused ? "paused" : "live"); // first, because a hidden chart has no size
  showChoosers(choices, loader, view.replies.summary.span);
  showSummary(view);
  showRankings(view);
  showLookup(view);
  delete document.body.dataset.changing;
}

function onFailed(error, waitMs) {
  if (!(error instanceof QueryError)) {
    console.error(error); // a bug in this page, which may have left the panels half drawn
    shown = null;
  }
  loader.forgetSketches();
  dropFiguresOfOtherChoices();
  if (error.code === "token") {
    shown = null;
    poller.stop();
    clearProblem();
    setState("locked");
    askForToken();
    return;
  }
  showChoosers(choices, loader, null);
  showProblem(error, shown?.at ?? null, waitMs);
  showOldVerdict();
  setState("failed");
}

function onOverdue() {
  if (state === "live") setState("overdue");
}

/** Old figures may stay through a failure, but never beneath choices that they do not answer. */
function dropFiguresOfOtherChoices() {
  if (shown && !haveSameScope(shown.choices, choices)) shown = null;
  if (shown && shown.choices.key !== choices.key) {
    showLookup({ ...shown.view, replies: {} });
  }
  if (!shown) update(byId("covered"));
  delete document.body.dataset.changing;
}

function onChoicesChanged() {
  const before = choices;
  choices = currentChoices();
  resetChooserForms(choices);
  if (choices.key !== before.key) resetLookupBox(choices);
  if (state === "locked") return;
  const isSameScope = shown && haveSameScope(shown.choices, choices);
  document.body.dataset.changing = isSameScope ? "lookup" : "all";
  reload();
}

function reload() {
  if (state !== "failed") setState("loading");
  poller.refreshNow();
}

function togglePause() {
  if (poller.isPaused) {
    poller.resume();
    if (state === "paused") setState("overdue");
  } else {
    poller.pause();
    if (state === "live" || state === "overdue") setState("paused");
  }
  document.body.toggleAttribute("data-paused", poller.isPaused);
  update(byId("pause"), poller.isPaused ? "Resume" : "Pause");
}

window.addEventListener("hashchange", onChoicesChanged);
byId("pause").addEventListener("click", togglePause);
onToken(reload);
listenToChoosers();
listenToLookup();
listenToHistory();
resetChooserForms(choices);
resetLookupBox(choices);
reload();
