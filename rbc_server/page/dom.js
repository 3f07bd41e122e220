// Build and update the page. Names come from users, so strings only ever become text nodes and attribute values.

const SVG_TAGS = new Set(["svg", "line", "path", "rect", "text"]);

export function h(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) set(node, name, value);
  node.append(...present(children));
  return node;
}

// Change an element's children in place, so that a refresh takes away no focus, tooltip or half-made click.
export function show(id, ...children) {
  patchChildren(document.getElementById(id), [...h("div", {}, children).childNodes]);
}

function present(children) {
  return children.flat(Infinity).filter((child) => child !== null && child !== false);
}

function set(node, name, value) {
  // The content security policy forbids style attributes, but not the style object.
  if (name === "style") node.style.cssText = value;
  else node.setAttribute(name, value);
}

function patchChildren(parent, wanted) {
  wanted.forEach((node, index) => {
    const current = parent.childNodes[index];
    if (!current) parent.append(node);
    else if (current.nodeName !== node.nodeName) current.replaceWith(node);
    else if (!current.isEqualNode(node)) patch(current, node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function patch(current, wanted) {
  if (current.nodeType === Node.TEXT_NODE) {
    current.data = wanted.data;
    return;
  }
  for (const name of current.getAttributeNames()) if (!wanted.hasAttribute(name)) current.removeAttribute(name);
  for (const { name, value } of wanted.attributes) set(current, name, value);
  patchChildren(current, [...wanted.childNodes]);
}
