// Sends requests to the worker's /query, and reads the replies without rounding any number.

const TIMEOUT_MS = 20_000;
const TOKEN_ITEM = "ksketch-token";
// The worker will refuse the same request again, while other requests may succeed.
const REFUSALS = new Set(["bad_request", "refused", "too_large"]);
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** A request that got no answer. `code` is a reply's error code, `unreachable` or `token`. */
export class QueryError extends Error {
  constructor(code, message, retryAfterMs = 0) {
    super(message);
    this.code = code;
    this.retryAfterMs = retryAfterMs;
  }

  get isRefusal() {
    return REFUSALS.has(this.code);
  }
}

/** Parse JSON. A number that JavaScript would print differently stays text, with all its digits. */
export function parseExactJson(text) {
  const protect = (token) =>
    token.startsWith('"') || String(Number(token)) === token ? token : `"${token}"`;
  return JSON.parse(text.replace(STRING_OR_NUMBER, protect));
}

/** Write a request as JSON. Unlike JSON.stringify, this takes a BigInt, with all its digits. */
function writeExactJson(value) {
  if (typeof value === "bigint") return String(value);
  if (Array.isArray(value)) return `[${value.map(writeExactJson).join(",")}]`;
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  const writeField = ([name, each]) => `${JSON.stringify(name)}:${writeExactJson(each)}`;
  return `{${Object.entries(value).map(writeField).join(",")}}`;
}

let token = null;
try {
  token = sessionStorage.getItem(TOKEN_ITEM);
} catch {
  // The browser blocks storage, so a token lasts only until the page is reloaded.
}

export function hasToken() {
  return token !== null;
}

/** Send this token from now on, and keep it for as long as the tab is open. */
export function setToken(value) {
  token = value;
  try {
    sessionStorage.setItem(TOKEN_ITEM, value);
  } catch {
    // As above.
  }
}

/** Send one control request and return its reply. Throw QueryError unless the reply is ok. */
export async function query(request) {
  const headers = { "Content-Type": "application/json" };
  if (token !== null) headers.Authorization = `Bearer ${token}`;
  let response;
  let text;
  try {
    response = await fetch("query", {
      method: "POST",
      headers,
      body: writeExactJson(request),
      referrerPolicy: "same-origin", // otherwise some browsers send "Origin: null"
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    text = await response.text();
  } catch (error) {
    if (error.name === "TimeoutError") {
      throw new QueryError("timeout", `No reply came within ${TIMEOUT_MS / 1000} s.`);
    }
    throw new QueryError("unreachable", "It may have stopped, or the network may be down.");
  }
  return readReply(response, text);
}

function readReply(response, text) {
  if (response.status === 401) throw new QueryError("token", "The worker needs a token.");
  let reply = null;
  try {
    reply = parseExactJson(text);
  } catch {
    // A proxy in front of the worker sends its own error pages.
  }
  if (reply?.ok === true) return reply;
  const retryAfterMs = 1000 * (Number(response.headers.get("Retry-After")) || 0);
  if (reply?.error?.code) throw new QueryError(reply.error.code, reply.error.message, retryAfterMs);
  const code = response.status === 429 ? "busy" : "unreachable";
  const message = `The server sent HTTP status ${response.status}, and no reply of ksketch's.`;
  throw new QueryError(code, message, retryAfterMs);
}
