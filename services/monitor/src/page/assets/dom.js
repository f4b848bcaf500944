// Describes elements, and brings the document into line with a description. Whatever has not
// changed is left alone, so focus, selected text, scrolling and open details outlive an update.
// A string only ever becomes a text node or an attribute's value.

/** @type {WeakMap<Node, View>} */
const shown = new WeakMap();

/**
 * @param {string} tag
 * @param {View["attributes"]} attributes `key` tells an element from its siblings across updates.
 * @param {Content[]} content
 * @returns {View}
 */
export function h(tag, attributes = {}, ...content) {
  return { tag, attributes, children: flatten(content) };
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * @param {string} id
 * @param {Content[]} content
 */
export function show(id, ...content) {
  updateChildren(byId(id), flatten(content));
}

/**
 * @param {Content[]} content
 * @returns {View["children"]}
 */
function flatten(content) {
  return content.flatMap((item) => (Array.isArray(item) ? flatten(item) : item || []));
}

/**
 * @param {Element} parent
 * @param {View["children"]} children
 */
function updateChildren(parent, children) {
  if (children.length === 0 && !parent.firstChild) return;
  const present = byKey([...parent.childNodes], (node) => shown.get(node));
  const wanted = byKey(children, (child) => (typeof child === "string" ? undefined : child));
  // Removing comes first, so that what stays need not be moved, which would take its focus.
  for (const [key, node] of present) if (!wanted.has(key)) node.remove();
  let next = parent.firstChild;
  for (const [key, child] of wanted) {
    const node = present.get(key) ?? (typeof child === "string" ? new Text() : document.createElement(child.tag));
    if (typeof child !== "string") updateElement(/** @type {HTMLElement} */ (node), child);
    else if (node.nodeValue !== child) node.nodeValue = child;
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => View | undefined} viewOf Gives nothing for text.
 */
function byKey(items, viewOf) {
  /** @type {Map<string, number>} */
  const seen = new Map();
  return new Map(
    items.map((item) => {
      const view = viewOf(item);
      const name = view ? `${view.tag} ${view.attributes.key ?? ""}` : "";
      const earlier = seen.get(name) ?? 0;
      seen.set(name, earlier + 1);
      return [`${earlier} ${name}`, item];
    }),
  );
}

/**
 * @param {HTMLElement} element
 * @param {View} view
 */
function updateElement(element, view) {
  const before = shown.get(element)?.attributes ?? {};
  for (const name in { ...before, ...view.attributes }) {
    const value = view.attributes[name];
    if (name === "key" || value === before[name]) continue;
    if (name.startsWith("--")) element.style.setProperty(name, String(value ?? ""));
    else if (value === undefined || value === false) element.removeAttribute(name);
    else element.setAttribute(name, String(value));
  }
  shown.set(element, view);
  updateChildren(element, view.children);
}
