// Builds elements. Strings only ever become text nodes, so no name or message can turn into markup.

const SVG = "http://www.w3.org/2000/svg";

/** `el("p.note", {title: "..."}, "text", child)`. An attribute named on... is a listener. */
export function el(selector, ...content) {
  return build((tag) => document.createElement(tag), selector, content);
}

export function svg(selector, ...content) {
  return build((tag) => document.createElementNS(SVG, tag), selector, content);
}

/** Replaces the children. Lists are flattened, and null and false are left out. */
export function fill(node, ...children) {
  node.replaceChildren(...children.flat(2).filter((child) => child != null && child !== false));
  return node;
}

/** Unchanged text is left alone, which keeps a selection and spares a layout. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function button(label, onclick, attributes = {}) {
  return el("button", { type: "button", onclick, ...attributes }, label);
}

export function card(title, tools, ...body) {
  const header = el("header", el("h2", title), el("div.tools", tools));
  return el("section.card", { "aria-label": title }, header, ...body);
}

export function table(columns, body) {
  return el(
    "table",
    el(
      "thead",
      el(
        "tr",
        columns.map((name) => el("th", { scope: "col" }, name)),
      ),
    ),
    body,
  );
}

/** A description list from [term, value] pairs. */
export function facts(pairs) {
  return el(
    "dl.facts",
    pairs.map(([term, value]) => el("div", el("dt", term), el("dd", value))),
  );
}

function build(create, selector, content) {
  const [tag, ...classes] = selector.split(".");
  const node = create(tag);
  if (classes.length) node.classList.add(...classes);
  const attributes = content[0]?.constructor === Object ? content.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, content);
}
