// Every text reaches the page through these, and so is never read as markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function offer(select, names) {
  select.replaceChildren(...names.map((name) => html("option", {}, name)));
}

// As replaceChildren, but the elements stay, so that a click which began on one is not lost.
export function patch(parent, children) {
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
  children.forEach((child, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.append(child);
    else if (old.nodeName !== child.nodeName || child.nodeType === Node.TEXT_NODE) old.isEqualNode(child) || old.replaceWith(child);
    else {
      for (const name of old.getAttributeNames()) if (!child.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of child.attributes) old.setAttribute(name, value);
      patch(old, [...child.childNodes]);
    }
  });
}

// A number with a decimal point or a decimal comma. Anything else is refused.
export function typedNumber(text, what) {
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)$/.test(text.trim())) throw new Error(`“${text}” is not ${what}. Type a number.`);
  return Number(text.replace(",", "."));
}
