// The table and the plot of a step's tasks, by their parameters.

const MAX_PLOTTED = 2000;

// Returns the fields that tell `tasks` apart: the run in a comparison, and the parameters.
function givenFields(tasks) {
  const parameters = keys(tasks.map((task) => task.parameters)).map((name) => ({name, of: (task) => at(task.parameters, name)}));
  return tasks[0].letter ? [{name: "run", of: (task) => task.letter}, ...parameters] : parameters;
}

// A script's `key=value` lines give text. Text that spells a number exactly sorts and plots as one.
const asNumber = (value) => (typeof value === "string" && /^-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d{1,2})?$/.test(value) ? +value : value);

// Returns the fields of the results, and of each metric's last value.
function resultFields(tasks) {
  const fields = keys(tasks.map((task) => task.result)).map((name) => ({name, of: (task) => asNumber(at(task.result, name))}));
  if (tasks.some((task) => task.result !== null && !isMapping(task.result))) fields.push({name: "result", of: (task) => task.result ?? undefined});
  const last = (name) => ({name: `last ${name}`, of: (task) => task.series.find((series) => series.name === name)?.last});
  const isReturned = (name) => tasks.every((task) => last(name).of(task) === asNumber(at(task.result, name)));
  return [...fields, ...metricNames(tasks).filter((name) => !isReturned(name)).map(last)];
}

function costFields(tasks) {
  const time = {name: "seconds", of: (task) => (task.status === "killed" ? undefined : +task.duration.toFixed(3))};
  const peak = {name: "peak MiB", of: (task) => (task.peak_memory ? Math.ceil(task.peak_memory / 2 ** 20) : undefined)};
  return tasks.some((task) => task.peak_memory) ? [time, peak] : [time];
}

// A parameter with more numbers than this, as from a search, is plotted on a scale.
const MAX_EVENLY_SPACED = 12;

// Returns the share of the x axis at which each of `values` stands, and the ticks. A range that is
// mostly covered in its lowest tenth gets a logarithmic scale.
function numberScale(values) {
  const [low, middle, high] = [values[0], values[values.length >> 1], values.at(-1)];
  const [forth, back] = low > 0 && high > 50 * low && middle < high / 10 ? [Math.log, Math.exp] : [Number, Number];
  const span = forth(high) - forth(low);
  const share = (value) => 0.05 + (0.9 * (forth(value) - forth(low))) / span;
  const ticks = [0, 1, 2, 3, 4].map((part) => back(forth(low) + (span * part) / 4));
  return {share, ticks: ticks.map((value) => [text(+value.toPrecision(3)), share(value)])};
}

// Like `numberScale`, with the values evenly spaced as in a grid.
function gridScale(values) {
  const shares = new Map(values.map((value, index) => [text(value), (index + 0.5) / values.length]));
  const most = largest([...shares.keys()].map((label) => label.length)) > 6 ? 4 : 6;
  return {share: (value) => shares.get(text(value)), ticks: [...shares].filter((_, index) => index % Math.ceil(values.length / most) === 0)};
}

// The x axis has the values of a parameter, and the y axis has a number.
// A line joins the tasks that differ in that parameter alone.
function scatter(tasks, given, across, up) {
  const [width, height, left, bottom] = [440, 250, 62, 28];
  const points = tasks.filter((task) => typeof up.of(task) === "number");
  const values = [...new Map(points.map((task) => [text(across.of(task)), across.of(task)])).values()];
  values.sort((a, b) => (typeof a === "number" && typeof b === "number" ? a - b : 0));
  const {share, ticks} = (values.length > MAX_EVENLY_SPACED && values.every(Number.isFinite) ? numberScale : gridScale)(values);
  const place = (part) => left + part * (width - left);
  const [forth, back] = needsLogarithm(points.map(up.of)) ? [Math.log, Math.exp] : [Number, Number];
  const [low, high] = [Math.min, Math.max].map((pick) => forth(points.map(up.of).reduce((a, b) => pick(a, b))));
  const x = (task) => place(share(across.of(task)));
  const y = (value) => 12 + (height - bottom - 24) * (high > low ? (high - forth(value)) / (high - low) : 0.5);
  const others = (task) => given.filter((field) => field !== across).map((field) => `${field.name}=${text(field.of(task))}`).join(" ");
  const lines = [...groupBy(points, others)].map(([name, all]) => {
    const corners = all.map((task) => [x(task), y(up.of(task))]).sort(([a], [b]) => a - b);
    return svg("polyline", {points: corners.join(" ")}, svg("title", {}, name));
  });
  const levels = unique([0, 1, 2, 3, 4].map((part) => back(low + ((high - low) * part) / 4)));
  const isCrowded = points.length > PAGE;
  const dot = (task) => svg("a", {class: task.status, href: `#${task.anchor}`},
    svg("circle", {cx: x(task), cy: y(up.of(task)), r: isCrowded ? 2 : 5}, svg("title", {}, `${task.title}: ${text(up.of(task))}`)));
  return svg("svg", {width, height, role: "img", "aria-label": `${up.name} by ${across.name}`},
    levels.map((level) => [
      svg("path", {class: "grid", d: `M${left} ${y(level)} H${width}`}),
      svg("text", {class: "tick", x: left - 6, y: y(level) + 4, "text-anchor": "end"}, text(+level.toPrecision(4)))]),
    ticks.map(([label, part]) =>
      svg("text", {class: "tick", x: place(part), y: height - 8, "text-anchor": "middle"}, label.slice(0, 10))),
    !isCrowded && lines,
    points.length <= MAX_PLOTTED ? points.map(dot) :
      svg("path", {class: "dots", d: points.map((task) => `M${x(task).toFixed(0)} ${y(up.of(task)).toFixed(0)}h0`).join("")}));
}

function plot(tasks, given, got) {
  const numeric = got.filter((field) => tasks.some((task) => typeof field.of(task) === "number"));
  const [up, across] = [numeric, given].map((fields) => choice(fields.map((field) => field.name)));
  const figure = html("div", {});
  const draw = () => refill(figure, scatter(tasks, given, given[across.selectedIndex], numeric[up.selectedIndex]));
  const sizes = given.map((field) => unique(tasks.map((task) => text(field.of(task)))).length);
  across.selectedIndex = sizes.lastIndexOf(largest(sizes));
  up.onchange = across.onchange = draw;
  draw();
  return html("div", {}, html("label", {}, "Plot", up), html("label", {}, "by", across), figure);
}

// A comparison has no plot, whose dots would not tell the runs apart.
function sweep(tasks) {
  const given = givenFields(tasks);
  const got = [...resultFields(tasks), ...costFields(tasks)];
  const status = {name: "status", of: (task) => task.status, show: (task) => html("a", {href: `#${task.anchor}`}, badge(task.status))};
  return html("div", {class: "sweep"}, table(tasks, [status, ...given, ...got]), !tasks[0].letter && plot(tasks, given, got));
}

// Inside a group, a step without results or axes of its own adds nothing to the group's table.
function hasSweep(step) {
  const names = keys(step.tasks.map((task) => task.parameters));
  if (!names.length || isGroup(step)) return false;
  return !step.outer || names.length > step.outer.itemNames.length || !step.outer.hasTable || resultFields(step.tasks).length > 0;
}
