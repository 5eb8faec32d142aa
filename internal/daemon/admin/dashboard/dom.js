// Elements are made here and nowhere else. A string child becomes a text node, so nothing a caller sent is ever parsed.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string>} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children) if (child) element.append(typeof child === "string" ? printable(child) : child);
  return element;
}

/**
 * Spells out control characters and direction marks, with which a name could pose as another.
 * @param {string} text
 */
function printable(text) {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/**
 * @param {string} tag a tag and its classes, as in "p.quiet"
 * @param {...Child} children
 */
export function html(tag, ...children) {
  const [name = "", ...classes] = tag.split(".");
  return fill(document.createElement(name), classes.length ? { class: classes.join(" ") } : {}, children);
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {...Child} children
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Gives an element new children. Only what differs is touched, which spares the focus, a selection and a screen reader.
 * @param {string} id
 * @param {...Child} children
 */
export function show(id, ...children) {
  update(byId(id), html("div", ...children));
}

/** @type {(target: Element, model: Element) => void} */
function update(target, model) {
  const [old, fresh] = [[...target.childNodes], [...model.childNodes]];
  for (const [i, node] of fresh.entries()) {
    const was = old[i];
    if (!was) target.append(node);
    else if (was.isEqualNode(node)) continue;
    else if (was instanceof HTMLElement && node instanceof HTMLElement && was.tagName === node.tagName) {
      updateAttributes(was, node);
      update(was, node);
    } else was.replaceWith(node);
  }
  for (const node of old.slice(fresh.length)) node.remove();
}

/**
 * Leaves tabindex to keys.js. The page's security policy lets a style be set only as a property.
 * @type {(target: HTMLElement, model: HTMLElement) => void}
 */
function updateAttributes(target, model) {
  for (const name of new Set([...target.getAttributeNames(), ...model.getAttributeNames()])) {
    const value = model.getAttribute(name);
    if (name === "tabindex" || value === target.getAttribute(name)) continue;
    if (name === "style") target.style.cssText = model.style.cssText;
    else if (value === null) target.removeAttribute(name);
    else target.setAttribute(name, value);
  }
}

const mostListed = 200;

/**
 * Fills a card that is a list, and hides it while that is empty.
 * @type {(id: string, rows: HTMLElement[], tally: string) => void}
 */
export function showList(id, rows, tally) {
  const more = rows.length - mostListed;
  byId(`${id}-card`).hidden = rows.length === 0;
  show(`${id}-tally`, tally);
  show(id, ...rows.slice(0, mostListed), more > 0 && html("li.quiet", `${more} more are left out. Use the filter.`));
}

/** @type {(title: string, content: HTMLElement | false) => HTMLElement[]} */
export function section(title, content) {
  return content ? [html("h3", title), content] : [];
}

/**
 * @param {Record<string, string>} attributes
 * @param {HTMLElement} element
 */
export function withAttributes(attributes, element) {
  return fill(element, attributes, []);
}

/** @type {(titles: string[], rows: HTMLElement[][]) => HTMLElement} */
export function table(titles, rows) {
  return html("table", html("thead", html("tr", ...titles.map((title) => html("th", title)))), html("tbody", ...rows.map((cells) => html("tr", ...cells))));
}

/**
 * @param {number} fraction
 * @param {string} [tone]
 */
export function bar(fraction, tone = "") {
  const filled = html(tone ? `span.${tone}` : "span");
  filled.style.width = `${100 * Math.min(1, fraction || 0)}%`;
  return html("span.bar", filled);
}

/** @param {string} status the daemon's status, or a pool's state */
export function tone(status) {
  return { ok: "good", calm: "good", pacing: "accent", warning: "warn", "at risk": "warn" }[status] ?? "bad";
}

/**
 * @param {string} tag
 * @param {[string, ...Child[]][]} entries a name and its value; those with no value are left out
 */
export function definitions(tag, entries) {
  const filled = entries.filter(([, value]) => value);
  return html(tag, ...filled.map(([name, ...value]) => html("div", html("dt", name), html("dd", ...value))));
}
