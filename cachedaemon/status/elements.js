// Building the page. Strings only ever become text nodes or attribute values.

import { count, percent, size } from "./words.js";

// Control characters, and marks that reorder text.
const UNSAFE = /[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g;

export const plain = (text) =>
  text.replace(UNSAFE, (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, "0")}`);

const present = (value) => value !== null && value !== undefined && value !== false;

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (present(value)) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(present));
  return element;
}

export const h = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Gives `parent` these children, changing only what differs, so focus and selections survive. */
export function patch(parent, ...children) {
  adopt(parent, h("div", {}, children));
}

function adopt(parent, model) {
  const wanted = [...model.childNodes];
  const keys = new Set(wanted.map(keyOf));
  for (const node of [...parent.childNodes]) if (!keys.has(keyOf(node))) node.remove();
  wanted.forEach((node, place) => {
    const old = parent.childNodes[place];
    if (old && keyOf(old) === keyOf(node)) update(old, node);
    else parent.insertBefore(node, old ?? null);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// A row with a key never turns into another row, under a finger that is about to press it.
const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function update(old, node) {
  if (old.isEqualNode(node)) return;
  if (node.nodeType === Node.TEXT_NODE) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  adopt(old, node);
}

export const name = (text) => h("span", { class: "name" }, plain(text));
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);
export const empty = (text) => h("p", { class: "empty" }, text);
export const note = (text, tone = "quiet") => h("p", { class: `small ${tone}` }, plain(text));

export const tile = (label, figure, detail) =>
  h("div", { class: "card" },
    h("dt", {}, label),
    h("dd", { class: "figure" }, figure),
    h("dd", { class: "quiet small" }, detail));

export const facts = (pairs) =>
  h("dl", { class: "facts" },
    pairs.filter(present).map(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]));

const SAVINGS = {
  compression: "Compression", differences: "Differences", cache: "Own cache",
  neighbours: "Neighbours", coding: "Coding, less headers",
};

/** Rows for `facts`: each part of the saving, and their sum. */
export function savings(parts) {
  const rows = Object.entries(parts).map(([key, bytes]) => [SAVINGS[key], bytes]);
  rows.push(["Saved in all", rows.reduce((sum, [, bytes]) => sum + bytes, 0)]);
  return rows.map(([label, bytes]) => [label, `${bytes < 0 ? "−" : ""}${size(Math.abs(bytes))}`]);
}

export const gauge = (part, whole, label) =>
  h("div", { class: "gauge" },
    h("progress", { value: part, max: whole || 1, "aria-label": label }),
    h("span", {}, percent(part, whole)));

/** Each column is a heading and the attributes of its cells. Each row is a key and its cells. */
export const table = (columns, rows) =>
  h("table", {},
    h("thead", {}, h("tr", {},
      columns.map(([title, cell]) => h("th", { scope: "col", class: cell?.class }, title)))),
    h("tbody", {}, rows.map(([key, ...cells]) =>
      h("tr", { "data-key": key }, cells.map((cell, at) => h("td", columns[at][1], cell))))));

export function pager({ found, offset, page }, noun) {
  if (!found) return [];
  if (found <= page) return h("span", { role: "status" }, count(found, noun));
  const last = Math.min(offset + page, found);
  const range = `${(offset + 1).toLocaleString("en")}–${last.toLocaleString("en")}`;
  const button = (text, to) =>
    h("button", { "data-offset": to, "aria-disabled": String(to < 0 || to >= found) }, text);
  return [
    h("span", { role: "status" }, `${range} of ${count(found, noun)}`),
    button("Previous", offset - page),
    button("Next", offset + page),
  ];
}
