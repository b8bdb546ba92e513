// Spells keys for people, and reads what they type. Reading a key's spelling gives the same key.
//
// A key is spelled as itself where that is unambiguous. Bytes that are not UTF-8 are `hex:ff00`.
// Text that is empty, has spaces at its ends or has invisible characters is a JSON string, with
// those characters escaped. So no key can pass for another, or reorder the text around it.

import { QueryError, parseExactJson } from "./api.js";
import { html } from "./dom.js";

const UNSEEN = /(?! )[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}]/gu;
const HEX = /^hex:((?:[0-9a-f]{2})+)$/i;

/** Spell a reply's key, or a group, as it can be typed. A composite key is a JSON array. */
export function spellKey(key) {
  if (Array.isArray(key)) {
    return escapeUnseen(`[${key.map((part) => JSON.stringify(part)).join(", ")}]`);
  }
  if (typeof key === "object") return `hex:${key.hex}`;
  const text = String(key);
  return needsQuotes(text) ? escapeUnseen(JSON.stringify(text)) : text;
}

/** Return the key of one part that has this spelling. */
export function readPlainKey(spelling) {
  const hex = HEX.exec(spelling);
  return hex ? { hex: hex[1] } : (unquote(spelling) ?? spelling);
}

/** Return a reply's key without its first part, if that is the chosen group. */
export function withinGroup(key, group) {
  if (group === null) return key;
  return key.length === 2 ? key[1] : key.slice(1);
}

/** Return the number of parts that the user gives for a key. */
export function typedParts(info, group) {
  return info.key_parts - (group === null ? 0 : 1);
}

/** Return the `point` or `range` request for what the user typed. `group` is a spelling or null. */
export function lookupRequest(typed, info, group) {
  if (info.range) {
    const ends = typed.split(/\s*(?::|\.\.)\s*/);
    if (ends.length === 2) return { op: "range", ranges: [ends.map(integerOrText)] };
    if (typed.includes("/")) return { op: "range", ranges: [typed] };
  }
  if (info.key_type !== "text") return { op: "point", keys: [typed] };
  const partCount = typedParts(info, group);
  const parts = partCount === 1 ? [readPlainKey(typed)] : readParts(typed, partCount);
  if (group !== null) parts.unshift(readPlainKey(group));
  return { op: "point", keys: [parts.length === 1 ? parts[0] : parts] };
}

/** Return the integer that the text spells. Other text is left for the worker to judge. */
export function integerOrText(text) {
  return /^[+-]?\d+$/.test(text) ? BigInt(text) : text;
}

/** Build the elements that show a key. Each part is isolated from the direction of the others. */
export function showKey(key) {
  const parts = Array.isArray(key) ? key.filter((part) => part !== null) : [key];
  return parts.map((part, at) => [
    at > 0 && html("span", { class: "separator" }, " › "),
    html("bdi", { class: spellKey(part) !== String(part) && "escaped" }, spellKey(part)),
  ]);
}

/** Write each character that cannot be seen as JSON's escape for it. */
export function escapeUnseen(text) {
  const escapeUnit = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(UNSEEN, (character) => character.split("").map(escapeUnit).join(""));
}

/** Return an example of a composite key with this many parts. */
export function exampleKey(partCount) {
  return spellKey(Array.from({ length: partCount }, (_, at) => (10 + (at % 26)).toString(36)));
}

function needsQuotes(text) {
  if (text === "" || text !== text.trim() || text !== escapeUnseen(text)) return true;
  return HEX.test(text) || unquote(text) !== null;
}

/** Return the text in a JSON string, if it needs the quotes. Other quotes are a part of the key. */
function unquote(spelling) {
  if (!spelling.startsWith('"')) return null;
  const text = parseOrNull(spelling);
  return text !== null && needsQuotes(text) ? text : null;
}

function readParts(typed, partCount) {
  const parts = parseOrNull(typed);
  if (Array.isArray(parts) && parts.length === partCount) return parts;
  const remedy = `type them as a JSON array, like ${exampleKey(partCount)}`;
  throw new QueryError("bad_request", `a key has ${partCount} parts here; ${remedy}`);
}

function parseOrNull(text) {
  try {
    return parseExactJson(text);
  } catch {
    return null;
  }
}
