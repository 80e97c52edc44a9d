// Builds elements. Strings only ever become text nodes, so no name or message can turn into markup.

const SVG = "http://www.w3.org/2000/svg";
const shownItems = new WeakMap();

/** `el("p.note", {title: "..."}, "text", child)`. An attribute named on... is a listener. */
export function el(selector, ...content) {
  return build((tag) => document.createElement(tag), selector, content);
}

export function svg(selector, ...content) {
  return build((tag) => document.createElementNS(SVG, tag), selector, content);
}

/** Replaces the children. Lists are flattened, and null and false are left out. */
export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

/** Unchanged text is left alone, which keeps a selection and spares a layout. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Builds a child of each item, unless they are those of last time. That keeps focus and selection. */
export function fillIfChanged(node, items, build) {
  const text = JSON.stringify(items);
  if (shownItems.get(node) === text) return;
  shownItems.set(node, text);
  fill(node, items.map(build));
}

export function button(label, onclick, attributes = {}) {
  return el("button", { type: "button", onclick, ...attributes }, label);
}

export function card(title, tools, ...body) {
  const header = el("header", el("h2", title), el("div.tools", tools));
  return el("section.card", { "aria-label": title }, header, ...body);
}

/** Marks what shows the present. It is seen only while the plots show the past. */
export function nowTag() {
  return el("span.now", "Now");
}

/** `options` are [value, label] pairs. */
export function select(options, chosen, attributes = {}) {
  const items = options.map(([value, label]) => el("option", { value, selected: value === chosen }, label));
  return el("select", attributes, items);
}

export function field(label, control, ...notes) {
  return el("label.field", label, control, ...notes);
}

/** A modal dialog that is part of the page only while it is open, and no longer than `owner` is. */
export function openDialog(title, body, owner = document.querySelector("main")) {
  const dialog = el("dialog", { "aria-label": title, onclose: () => dialog.remove() }, body);
  body.prepend(el("h2", title));
  owner.append(dialog);
  dialog.showModal();
  return dialog;
}

/** Resolves when the element is first on the screen. */
export function whenSeen(node, signal) {
  return new Promise((resolve) => {
    const sights = new IntersectionObserver((entries) => entries.at(-1).isIntersecting && resolve());
    sights.observe(node);
    signal.addEventListener("abort", () => sights.disconnect());
  });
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

/** A row whose cells bear their column's name, by which a narrow screen labels them. */
export function listRow(columns, cells) {
  return el(
    "tr",
    cells.map((cell, index) => el("td", { "data-label": columns[index] }, cell)),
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
