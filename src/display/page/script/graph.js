// The graph of the steps, in which a group is a box around its own graph.

const BOX = {width: 156, height: 44, gapX: 36, gapY: 14, padding: 10};

// Each step stands one column after the last of those that it waits for, and `finally` comes last.
function columns(siblings) {
  const column = new Map();
  for (let waiting of groupBy(siblings, (step) => step.finally).values()) {
    const first = largest([...column.values()], -1) + 1;
    for (; waiting.length; waiting = waiting.filter((step) => !column.has(step))) {
      for (const step of waiting) {
        if (step.needs.every((other) => column.has(other))) column.set(step, largest(step.needs.map((other) => column.get(other) + 1), first));
      }
    }
  }
  return [...groupBy(siblings, (step) => column.get(step))].sort(([a], [b]) => a - b).map(([, own]) => own);
}

function stepBox(step) {
  const tasks = tasksWithin(step);
  const status = stepStatus(tasks);
  const inside = isGroup(step) && level(step.inner);
  const width = inside ? inside.width + 2 * BOX.padding : BOX.width;
  const height = BOX.height + (inside ? inside.height + BOX.padding : 0);
  const detail = [tasks.length > 1 ? tally(tasks) : status.replace("-", " "), step.finally && "finally"].filter(Boolean).join(" · ");
  const name = step.outer?.id ? step.title.replace(`. ${step.outer.id}.`, ". ") : step.title;
  const room = Math.floor(width / 7.6);
  const box = svg("a", {class: inside ? `${status} group` : status, href: step.anchor ? `#${step.anchor}` : linkTo(tasks)},
    svg("title", {}, `${step.label}: ${detail}`),
    svg("rect", {width, height, rx: 6}),
    svg("text", {x: 9, y: 18}, shorten(name, room)),
    svg("text", {x: 9, y: 35, class: "tick"}, shorten(detail, room + 3)));
  return {width, height, parts: [box, inside && svg("g", {transform: `translate(${BOX.padding} ${BOX.height})`}, inside.parts)]};
}

// Lays out steps that stand side by side, and returns their size and their elements.
function level(siblings) {
  const places = new Map();
  const size = {width: -BOX.gapX, height: 0};
  for (const column of columns(siblings)) {
    const x = size.width + BOX.gapX;
    let y = 0;
    for (const step of column) {
      const box = stepBox(step);
      places.set(step, {...box, x, y});
      size.width = Math.max(size.width, x + box.width);
      size.height = Math.max(size.height, y + box.height);
      y += box.height + BOX.gapY;
    }
  }
  const edges = siblings.flatMap((step) => step.needs.map((other) => {
    const [from, to] = [places.get(other), places.get(step)];
    const [y1, y2, bend] = [from.y + BOX.height / 2, to.y + BOX.height / 2, to.x - BOX.gapX / 2];
    return svg("path", {class: "edge", d: `M${from.x + from.width} ${y1} H${to.x - BOX.gapX} C${bend} ${y1} ${bend} ${y2} ${to.x} ${y2}`});
  }));
  const boxes = [...places.values()].map(({x, y, parts}) => svg("g", {transform: `translate(${x} ${y})`}, parts));
  return {...size, parts: [edges, boxes]};
}

function graph({steps}) {
  const {width, height, parts} = level(steps.filter((step) => !step.outer));
  // A graph that is too wide shrinks a little, and then scrolls.
  const outer = Math.max(0, width) + 4;
  const size = {class: "graph", width: outer, viewBox: `0 0 ${outer} ${height + 4}`, style: `min-width: ${0.75 * outer}px`, role: "img"};
  return [html("h2", {}, "Graph"), html("div", {class: "scroll"}, svg("svg", size, svg("g", {transform: "translate(2 2)"}, parts)))];
}
