// Builds elements, and spells values. Children are appended as nodes or as text, and never parsed.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) if (value !== undefined) node.setAttribute(name, value);
  for (const child of children.flat(Infinity)) if (child) node.append(child);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function refill(node, ...children) {
  node.replaceChildren();
  return fill(node, {}, children);
}

const badge = (status) => html("span", {class: `status ${status}`}, status.replace("-", " "));
const soft = (...children) => html("span", {class: "soft"}, children);
const choice = (names) => html("select", {}, names.map((name) => html("option", {}, name)));

// A list shows this many items at first, and as many more with each click.
const PAGE = 200;

// Fills `list` with the first of `items`, and returns the button that adds more.
function paged(list, items, render) {
  const button = html("button", {class: "more"});
  let shown = 0;
  button.onclick = () => {
    fill(list, {}, items.slice(shown, shown + PAGE).map(render));
    shown += PAGE;
    button.hidden = shown >= items.length;
    button.textContent = `Show more (${(items.length - shown).toLocaleString()} left)`;
  };
  button.onclick();
  return button;
}

function seconds(time) {
  if (time < 1) return `${Math.max(1, Math.round(time * 1000))} ms`;
  return time < 120 ? `${time.toFixed(1)} s` : `${(time / 60).toFixed(1)} min`;
}

const memory = (bytes) => (bytes < 2 ** 30 ? `${Math.ceil(bytes / 2 ** 20)} MiB` : `${(bytes / 2 ** 30).toFixed(1)} GiB`);
const count = (number, noun) => `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;

function text(value) {
  if (value === undefined) return "";
  if (typeof value === "number") return String(Number.isInteger(value) ? value : +value.toPrecision(6));
  return typeof value === "string" ? value : JSON.stringify(value);
}

function shorten(words, length) {
  const characters = [...words];
  return characters.length > length ? `${characters.slice(0, length - 1).join("")}…` : words;
}

const isMapping = (value) => value !== null && typeof value === "object" && !Array.isArray(value);
const at = (mapping, name) => (isMapping(mapping) && Object.hasOwn(mapping, name) ? mapping[name] : undefined);
const unique = (items) => [...new Set(items)];
const keys = (mappings) => unique(mappings.filter(isMapping).flatMap(Object.keys));
const largest = (numbers, first = 0) => numbers.reduce((a, b) => Math.max(a, b), first);

const collator = new Intl.Collator(undefined, {numeric: true});
const ascending = (a, b) => (typeof a === "number" && typeof b === "number" ? a - b : collator.compare(text(a), text(b)));

function groupBy(items, key) {
  const groups = new Map();
  for (const item of items) {
    const own = key(item);
    (groups.get(own) ?? groups.set(own, []).get(own)).push(item);
  }
  return groups;
}
