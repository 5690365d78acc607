// Builds elements and updates the page. A string given here only ever becomes text.

/** @typedef {Node | string | false | null} Child */
/** @typedef {Record<string, string | number>} Attributes */

/**
 * @param {Element} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * A user's text on one line. If it is cut short, pointing at it shows the whole.
 * @param {string} tag
 * @param {string} classes
 * @param {string} text
 */
export function name(tag, classes, text) {
  return html(tag, { class: `name ${classes}`, title: text }, text);
}

/**
 * Lets a long name break after a dot or an underscore, rather than within a word.
 * @param {string} text
 */
export function breakable(text) {
  return text.split(/(?<=[._])/).flatMap((word) => [word, html("wbr", {})]);
}

/**
 * @param {string} colour
 * @param {string} text
 */
export function tag(colour, text) {
  return html("span", { class: `tag ${colour}` }, text);
}

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 */
export function find(id, type) {
  const element = document.getElementById(id);
  if (element instanceof type) return element;
  throw new Error(`the page has no #${id}`);
}

/**
 * Changes only what differs, so that focus, selection, scrolling and a click under way survive.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  const wanted = fill(document.createElement("div"), {}, children);
  patchChildren(parent, wanted);
}

/**
 * @param {Element} shown
 * @param {Element} wanted
 */
function patchChildren(shown, wanted) {
  const [oldChildren, newChildren] = [[...shown.childNodes], [...wanted.childNodes]];
  oldChildren.forEach((child, index) => {
    const replacement = newChildren[index];
    if (replacement) patch(child, replacement);
    else child.remove();
  });
  shown.append(...newChildren.slice(oldChildren.length));
}

/**
 * @param {ChildNode} shown
 * @param {ChildNode} wanted
 */
function patch(shown, wanted) {
  if (shown.isEqualNode(wanted)) return;
  if (shown instanceof Element && wanted instanceof Element && shown.tagName === wanted.tagName) {
    for (const attribute of shown.getAttributeNames()) {
      if (!wanted.hasAttribute(attribute)) shown.removeAttribute(attribute);
    }
    for (const { name, value } of wanted.attributes) {
      if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
    }
    patchChildren(shown, wanted);
  } else {
    shown.replaceWith(wanted);
  }
}
