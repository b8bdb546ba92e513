// What the user has chosen to see. It lives in the URL's fragment, so a view can be shared, and the
// browser's Back button undoes a choice. The fragment is never sent to a server.
//
// Each choice is text, or null if it has not been made:
//
//   sketch   a sketch's name
//   group    a group, as keys.js spells it
//   span     a span, as spans.js writes it
//   prefix   the length of the address blocks to rank
//   key      what was typed into the look-up box

const NAMES = ["sketch", "group", "span", "prefix", "key"];

export function currentChoices() {
  const parameters = new URLSearchParams(location.hash.slice(1));
  return Object.fromEntries(NAMES.map((name) => [name, parameters.get(name) || null]));
}

/** Return the link to the view with these choices. */
export function linkTo(choices) {
  const made = NAMES.filter((name) => choices[name]).map((name) => [name, choices[name]]);
  return `#${new URLSearchParams(made)}`;
}

/** Change some of the choices. The window then gets a `hashchange` event. */
export function choose(changes) {
  const link = linkTo({ ...currentChoices(), ...changes });
  // An empty fragment would scroll the page to its top.
  location.hash = link === "#" ? "#all" : link;
}

/** Tell whether two sets of choices give the same figures, apart from the look-up. */
export function haveSameScope(one, other) {
  return linkTo({ ...one, key: null }) === linkTo({ ...other, key: null });
}
