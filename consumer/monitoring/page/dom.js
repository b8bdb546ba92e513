// Builds elements, and updates the page in place so that focus and selected text survive a refresh.
//
// Text only ever becomes a text node or an attribute's value. Nothing here parses markup.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";

export function byId(id) {
  return document.getElementById(id);
}

/** Build an HTML element. It leaves out null, undefined and false attributes and children. */
export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** Build an SVG element, as `html` does. */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS(SVG_NAMESPACE, tag), attributes, children);
}

/**
 * Make the parent's children look like these, while keeping the nodes that it has.
 * A node is matched by its `data-id` if it has one, and otherwise by its place.
 */
export function update(parent, ...children) {
  const unused = new Map([...parent.childNodes].map((node, at) => [identify(node, at), node]));
  const existing = new Set(parent.childNodes);
  const nodes = toNodes(children).map((wanted, at) => {
    const identity = identify(wanted, at);
    const kept = unused.get(identity);
    if (!kept) return wanted;
    unused.delete(identity);
    existing.delete(kept);
    copyInto(kept, wanted);
    return kept;
  });
  for (const node of existing) node.remove();
  arrange(parent, nodes);
}

function isPresent(value) {
  return value !== null && value !== undefined && value !== false;
}

function toNodes(children) {
  const present = children.flat(Infinity).filter((child) => isPresent(child) && child !== "");
  return present.map((child) => (child instanceof Node ? child : new Text(child)));
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (isPresent(value)) element.setAttribute(name, value);
  }
  element.append(...toNodes(children));
  return element;
}

function identify(node, at) {
  const id = node.dataset?.id;
  return id === undefined ? `${node.nodeName} at ${at}` : `${node.nodeName} for ${id}`;
}

function copyInto(kept, wanted) {
  if (kept instanceof Text) {
    if (kept.data !== wanted.data) kept.data = wanted.data;
    return;
  }
  for (const name of kept.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) kept.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
  }
  update(kept, [...wanted.childNodes]);
}

/** Put the nodes in this order. A moved node loses focus, so the others move around that one. */
function arrange(parent, nodes) {
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next || isInUse(node)) {
      next = node.nextSibling;
    } else {
      parent.insertBefore(node, next);
    }
  }
}

function isInUse(node) {
  if (!node.isConnected) return false;
  return node.contains(document.activeElement) || node.contains(getSelection().anchorNode);
}
