// Shows whether the figures are live, why they are not, and the prompt for a token.

import { hasToken, setToken } from "./api.js";
import { byId, html, update } from "./dom.js";
import { sentence, timeOfDay } from "./format.js";
import { escapeUnseen } from "./keys.js";

const STATE_LABELS = {
  loading: "Loading",
  live: "Live",
  paused: "Paused",
  overdue: "Waiting",
  failed: "Not live",
  locked: "Locked",
};
const HEADLINES = {
  unreachable: "The worker cannot be reached",
  timeout: "The worker is not answering",
  busy: "The worker is busy",
  forbidden: "The worker refuses this page's queries",
  unavailable: "The worker is not ready",
};
const TOKEN_CHARACTERS = /^[ -~]+$/; // what a browser can send in a header

/** Show one of the states above. `updatedAt` is the time of the figures, or null without any. */
export function showState(state, updatedAt) {
  document.body.dataset.state = state;
  update(byId("state"), STATE_LABELS[state]);
  update(byId("updated"), updatedAt !== null && `as of ${timeOfDay(updatedAt)}`);
  byId("figures").hidden = updatedAt === null;
  byId("figures").setAttribute("aria-busy", state === "loading");
  byId("placeholder").hidden = updatedAt !== null || state === "failed" || state === "locked";
}

/** Explain a failed refresh. `waitMs` is the time until the next attempt. */
export function showProblem(error, updatedAt, waitMs) {
  const { isRefusal } = error;
  const headline = isRefusal ? "This view cannot be shown" : HEADLINES[error.code];
  const age =
    updatedAt !== null && ` The figures below are old: they are from ${timeOfDay(updatedAt)}.`;
  // This changes with each attempt, so screen readers skip it. They would repeat the whole alert.
  const retry = `Trying again in ${Math.round(waitMs / 1000)} s.`;
  update(
    byId("problem"),
    html("h2", {}, headline ?? "Something went wrong"),
    html("p", {}, escapeUnseen(sentence(error.message)), age),
    isRefusal
      ? html("p", {}, html("a", { href: "#all" }, "Go to the default view"))
      : html("p", { class: "retry", "aria-hidden": true }, retry),
  );
}

export function clearProblem() {
  update(byId("problem"));
}

export function askForToken() {
  update(byId("token-error"), hasToken() && "The worker did not accept that token.");
  byId("sign-in").hidden = false;
  byId("token").focus();
}

/** Call `retry` whenever the user has entered a token. */
export function onToken(retry) {
  byId("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    const token = byId("token").value.trim();
    if (!TOKEN_CHARACTERS.test(token)) {
      update(byId("token-error"), "A token has only ASCII letters, digits and punctuation.");
      return;
    }
    setToken(token);
    byId("token").value = "";
    byId("sign-in").hidden = true;
    retry();
  });
}
