// A group's items by its stages: a map of all items, and a table that starts with the failures.

// Returns one row for each item, with its values and its tasks by stage. In a run that was cut short,
// an item that lacks a stage counts as stopped.
function itemsOf(group, stages, isCutShort) {
  const values = (task) => Object.fromEntries(group.itemNames.map((name) => [name, at(task.parameters, name)]));
  const inOrder = tasksWithin(group).sort((a, b) => a.run - b.run);
  return [...groupBy(inOrder, (task) => JSON.stringify(values(task))).values()].map((tasks) => {
    const byStep = groupBy(tasks, (task) => task.step);
    const cells = stages.map((stage) => byStep.get(stage.step) ?? []);
    const isUnfinished = isCutShort && !["failed", "running"].includes(worst(tasks)) && cells.some((cell) => !cell.length);
    return {tasks, cells, values: values(tasks[0]), status: isUnfinished ? "stopped" : worst(tasks)};
  });
}

// Each item is a column of cells, one for each stage.
function itemMap(items, stages) {
  const size = items.length > 300 ? 7 : 12;
  const perRow = Math.floor(1100 / (size + 1));
  const rowHeight = stages.length * size + 6;
  const cells = items.flatMap((item, index) => item.cells.map((cell, stage) => ({
    status: worst(cell),
    shape: `M${(index % perRow) * (size + 1)} ${Math.floor(index / perRow) * rowHeight + stage * size}h${size}v${size - 1}h${-size}z`,
  })));
  const paths = [...groupBy(cells, (cell) => cell.status)].map(([status, own]) => svg("path", {class: status, d: own.map((cell) => cell.shape).join("")}));
  const height = Math.ceil(items.length / perRow) * rowHeight;
  const map = svg("svg", {class: "items", width: Math.min(items.length, perRow) * (size + 1), height, role: "img", "aria-label": "The status of each item's stages"}, paths);
  const hint = "Each column is an item, with its stages from top to bottom. Click a cell to see its task.";
  const caption = html("p", {class: "soft caption"}, hint);
  function pointedAt(event) {
    const {left, top} = map.getBoundingClientRect();
    const [x, y] = [event.clientX - left, event.clientY - top];
    const item = items[Math.floor(y / rowHeight) * perRow + Math.floor(x / (size + 1))];
    const stage = Math.floor((y % rowHeight) / size);
    return item?.cells[stage] && {item, stage: stages[stage], cell: item.cells[stage]};
  }
  map.onmousemove = (event) => {
    const found = pointedAt(event);
    caption.textContent = found ? `${spell(found.item.values)} · ${found.stage.title}: ${tally(found.cell) || "not run"}` : hint;
  };
  map.onclick = (event) => {
    const link = linkTo(pointedAt(event)?.cell ?? []);
    if (link) location.hash = link;
  };
  return [html("div", {class: "scroll"}, map), caption];
}

function itemTable(group, items, stages) {
  const time = (cell) => cell.reduce((sum, task) => sum + task.duration, 0);
  const stageField = (stage, index) => ({
    name: stage.label,
    of: ({cells}) => (cells[index].length ? time(cells[index]) : undefined),
    show: ({cells: {[index]: cell}}) => html("a", {class: "cell", href: linkTo(cell)},
      badge(worst(cell)), cell.length > 1 ? soft(tally(cell)) : ["ok", "failed", "stopped", "pruned"].includes(worst(cell)) && soft(seconds(time(cell)))),
  });
  const rank = (item) => STATUSES.indexOf(item.status);
  const status = {name: "status", of: rank, show: (item) => html("a", {href: linkTo(item.tasks)}, badge(item.status))};
  const fields = [status, ...group.itemNames.map((name) => ({name, of: (item) => item.values[name]})), ...stages.map(stageField)];
  const failuresFirst = [...items].sort((a, b) => Math.min(rank(a), STATUSES.indexOf("pruned")) - Math.min(rank(b), STATUSES.indexOf("pruned")));
  const search = html("input", {type: "search", placeholder: "Find an item", "aria-label": "Find an item"});
  const holder = html("div", {});
  const words = (item) => Object.values(item.values).map(text).join(" ").toLowerCase();
  search.oninput = () => refill(holder, table(failuresFirst.filter((item) => words(item).includes(search.value.toLowerCase())), fields));
  search.oninput();
  return [items.length > 20 && search, holder];
}

// Decides which groups get a table: those that have items of their own. Outer groups come first.
function markGroups(steps) {
  for (const group of steps.filter(isGroup)) {
    group.itemNames = itemNames(group);
    const hasOwnItems = group.itemNames.length > (group.outer?.itemNames.length ?? 0);
    group.hasTable = hasOwnItems || group.outer?.hasTable;
    if (hasOwnItems) group.anchor = `group-${group.step}`;
  }
}

function groupSection(group, run) {
  const stages = stagesOf(group);
  const items = itemsOf(group, stages, run.end.status !== "ok");
  return html("section", {class: "group", id: group.anchor},
    html("h2", {}, `Group: ${group.title}`),
    html("p", {class: "tally"}, `${count(items.length, "item")}: ${tally(items)}`),
    items.length > 20 && itemMap(items, stages),
    itemTable(group, items, stages));
}
