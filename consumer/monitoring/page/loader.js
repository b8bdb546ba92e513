// Makes the queries of one refresh, and returns their replies together as a view.
//
// A refresh asks for `info`, the largest and smallest keys, the movers and the look-up. The lists
// of sketches and groups change rarely, so most refreshes reuse them.

import { integerOrText, lookupRequest, readPlainKey } from "./keys.js";
import { moversTimeFields, timeFields } from "./spans.js";

const MAX_IN_FLIGHT = 2;
const RANKED_KEYS = 10;
const LISTED_GROUPS = 200;
const GROUPS_LIFETIME_MS = 10_000;

export class Loader {
  sketches = null; // the results of `sketches`
  sketch = null; // the name of the sketch that the next two are about
  info = null; // the latest result of `info`
  groups = null; // the latest reply to `groups`
  #hasSketches = false;
  #groupsSpan = null;
  #groupsExpireAt = 0;

  /** Ask for the sketches again next time, because a worker that restarts may have others. */
  forgetSketches() {
    this.#hasSketches = false;
  }

  /**
   * Return the view for these choices: `{choices, info, replies}`. A query that the worker refuses
   * has `{error}` in place of its reply. Throw on any other failure of `send(request)`.
   */
  async load(choices, send) {
    await this.#selectSketch(choices, send);
    const ask = (request) => send({ sketch: this.sketch, ...request });
    const { summary, time } = await this.#loadInfo(choices, ask);
    const info = this.info;
    // A shared link may have choices that this sketch has no use for.
    const applied = {
      ...choices,
      group: info.group ? choices.group : null,
      prefix: info.key_type === "ipv4" ? choices.prefix : null,
    };

    const tasks = panelTasks(applied, info, time, ask);
    if (this.#needsGroups(applied)) {
      tasks.groups = () => ask({ op: "groups", k: LISTED_GROUPS, ...time });
    }
    const replies = await runFew(tasks);
    if (replies.groups?.ok) {
      this.groups = replies.groups;
      this.#groupsSpan = choices.span;
      this.#groupsExpireAt = performance.now() + GROUPS_LIFETIME_MS;
    }
    return { choices: applied, info, replies: { summary, ...replies } };
  }

  async #selectSketch(choices, send) {
    if (!this.#hasSketches) {
      this.sketches = (await send({ op: "sketches" })).results;
      this.#hasSketches = true;
    }
    const names = this.sketches.map((each) => each.sketch);
    const sketch = choices.sketch ?? (names.includes("default") ? "default" : names[0]);
    if (sketch !== this.sketch) {
      this.sketch = sketch;
      this.info = null;
      this.groups = null;
    }
  }

  /** Return the reply to `info` for the span, and the span's fields for the other requests. */
  async #loadInfo({ span }, ask) {
    const askInfo = async (time) => {
      const summary = await ask({ op: "info", ...time });
      [this.info] = summary.results;
      return { summary, time };
    };
    // Where a span lies can depend on the buckets, which only `info` describes.
    if (span !== null && this.info === null) await askInfo({});
    const currentTime = () => (this.info?.window ? timeFields(span, this.info) : {});
    const loaded = await askInfo(currentTime());
    const hasMoved = JSON.stringify(currentTime()) !== JSON.stringify(loaded.time);
    return hasMoved ? askInfo(currentTime()) : loaded;
  }

  #needsGroups({ group, span }) {
    if (!this.info.group) return false;
    // The page shows the chosen group's total, so that must be as new as the other figures.
    if (group !== null || !this.groups?.results.length) return true;
    return span !== this.#groupsSpan || performance.now() > this.#groupsExpireAt;
  }
}

/** Return, by the name of each panel that applies, a function that gets its reply. */
function panelTasks({ group, span, prefix, key }, info, time, ask) {
  const candidates = group === null ? info.candidates : info.group_candidates;
  const ranking = { k: Math.min(RANKED_KEYS, candidates || RANKED_KEYS) };
  if (group !== null) ranking.group = readPlainKey(group);
  const top = { op: "top", ...ranking, ...time };
  if (prefix !== null) top.prefix = integerOrText(prefix);

  const tasks = {
    largest: () => ask({ ...top, order: "largest" }),
    smallest: () => ask({ ...top, order: "smallest" }),
  };
  if (info.window) {
    tasks.movers = () => ask({ op: "movers", ...ranking, ...moversTimeFields(span, info) });
  }
  if (key !== null) {
    tasks.lookup = () => lookUp({ ...lookupRequest(key, info, group), ...time }, info, ask);
  }
  return tasks;
}

/** Return the reply with its history, or else with a `historyError` if that is too large. */
async function lookUp(request, info, ask) {
  if (!info.window) return ask(request);
  try {
    return await ask({ ...request, history: true });
  } catch (error) {
    if (error.code !== "too_large") throw error;
    return { ...(await ask(request)), historyError: error };
  }
}

/**
 * Run the tasks, a few at once, and return their replies under the same names.
 * After a failure no further task starts, and the error is thrown once the running ones have ended.
 */
async function runFew(tasks) {
  const waiting = Object.entries(tasks);
  const replies = {};
  const failures = [];
  async function work() {
    while (waiting.length > 0 && failures.length === 0) {
      const [name, task] = waiting.shift();
      try {
        replies[name] = await task();
      } catch (error) {
        if (error.isRefusal) {
          replies[name] = { error };
        } else {
          failures.push(error);
        }
      }
    }
  }
  await Promise.all(Array.from({ length: MAX_IN_FLIGHT }, work));
  if (failures.length > 0) throw failures[0];
  return replies;
}
