// Decides when to refresh. Refreshes never overlap, and none starts by itself in a hidden tab.

import { query } from "./api.js";

const INTERVAL_MS = 2000;
const SLOW_MS = 3000;
// The wait is this many times as long as the refresh took, so a page cannot keep a worker busy.
const REST_FACTOR = 3;
const MAX_WAIT_MS = 30_000;
const MAX_RETRY_AFTER_MS = 600_000;
const TRIES_WHILE_BUSY = 3;

export class Poller {
  #handlers;
  #timer = null;
  #running = null; // the AbortController of the refresh that is under way
  #failures = 0;
  #notBefore = 0; // the end of the wait that the worker has asked for
  #isPaused = false;
  #isStopped = false;

  /**
   * `load(send)` makes one refresh's queries, each through `send(request)`. Its result goes to
   * `onLoaded(view, askedAt)`, and its error to `onFailed(error, waitMs)`. `onOverdue()` is called
   * when the figures stop being recent.
   */
  constructor(handlers) {
    this.#handlers = handlers;
    document.addEventListener("visibilitychange", () => this.#onVisibilityChange());
  }

  get isPaused() {
    return this.#isPaused;
  }

  /** Refresh once as soon as possible, even if paused. Drop the result of any refresh under way. */
  refreshNow() {
    this.#isStopped = false;
    clearTimeout(this.#timer);
    if (this.#running) {
      this.#running.abort(); // its queries are left to end, since the worker would still run them
    } else {
      this.#refresh();
    }
  }

  pause() {
    this.#isPaused = true;
    clearTimeout(this.#timer);
  }

  resume() {
    this.#isPaused = false;
    this.refreshNow();
  }

  /** Make no more refreshes until `refreshNow` is called. */
  stop() {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }

  get #repeats() {
    return !this.#isPaused && !this.#isStopped && !document.hidden;
  }

  #onVisibilityChange() {
    if (this.#isPaused || this.#isStopped) return;
    this.#handlers.onOverdue();
    if (document.hidden) {
      clearTimeout(this.#timer);
    } else {
      this.refreshNow();
    }
  }

  async #refresh() {
    const { load, onLoaded, onFailed, onOverdue } = this.#handlers;
    this.#running = new AbortController();
    const { signal } = this.#running;
    const askedAt = Date.now();
    const slowTimer = setTimeout(onOverdue, SLOW_MS);
    let waitMs = 0;
    try {
      const view = await load((request) => this.#send(request, signal));
      signal.throwIfAborted();
      onLoaded(view, askedAt);
      this.#failures = 0;
      const restMs = REST_FACTOR * (Date.now() - askedAt);
      waitMs = Math.min(Math.max(INTERVAL_MS, restMs), MAX_WAIT_MS);
    } catch (error) {
      if (!signal.aborted) {
        const grownMs = Math.min(INTERVAL_MS * 1.5 ** this.#failures, MAX_WAIT_MS);
        waitMs = Math.max(grownMs, this.#notBefore - performance.now());
        this.#failures += 1;
        onFailed(error, waitMs);
      }
    }
    clearTimeout(slowTimer);
    this.#running = null;
    if (signal.aborted) {
      this.#refresh();
    } else if (this.#repeats) {
      this.#timer = setTimeout(() => this.#refresh(), waitMs);
    } else {
      onOverdue();
    }
  }

  /**
   * Send a request, but never before the time that a Retry-After has named.
   * If the worker is busy, only this request is repeated. Starting the whole refresh again could
   * use up the worker's time for queries before the last of them, every time.
   */
  async #send(request, signal) {
    for (let tries = 1; ; tries += 1) {
      const heldMs = this.#notBefore - performance.now();
      if (heldMs > 0) await new Promise((resolve) => setTimeout(resolve, heldMs));
      signal.throwIfAborted();
      try {
        return await query(request);
      } catch (error) {
        const waitMs = Math.min(error.retryAfterMs ?? 0, MAX_RETRY_AFTER_MS);
        this.#notBefore = Math.max(this.#notBefore, performance.now() + waitMs);
        const mayRepeat = error.code === "busy" && waitMs > 0 && tries < TRIES_WHILE_BUSY;
        if (!mayRepeat || !this.#repeats || signal.aborted) throw error;
        this.#handlers.onFailed(error, waitMs);
      }
    }
  }
}
