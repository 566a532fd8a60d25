// The metrics of a step's tasks: one chart for each name, with one curve for each task.

const PALETTE = ["#3b82d6", "#ee7f1d", "#2aa259", "#de4549", "#9467d6", "#14a8b8", "#d667b0", "#a39a1c", "#a06a50", "#8892a0"];
const MAX_CHARTS = 12;

// Returns the names that have a chart. A counter that rises in all tasks is only an axis.
function metricNames(tasks) {
  const all = tasks.flatMap((task) => task.series);
  const isAxis = (series) => series.count > 1 && series.counters.some(({name, rises}) => rises && name === series.name);
  return [...groupBy(all, (series) => series.name)].filter(([, own]) => !own.every(isAxis)).map(([name]) => name);
}

function axesOf(all) {
  const counter = (name) => {
    const find = (series) => series.counters.find((own) => own.name === name);
    return {name, isOwn: (series) => find(series)?.is_own, suits: (series) => name !== series.name && find(series)?.rises && find(series).values[0] !== null, of: (series) => find(series)?.values ?? series.values.map(() => null)};
  };
  return [
    ...unique(all.flatMap((series) => series.counters.map(({name}) => name))).map(counter),
    {name: "point", suits: () => true, of: (series) => series.positions},
    {name: "seconds", suits: () => false, of: (series) => series.times},
  ];
}

// Returns each task's colour by `field`, and the legend. Many values share a gradient in their order.
function colors(tasks, field) {
  const byParts = (a, b) => (field.parts ?? [field]).map(({of}) => ascending(asNumber(of(a)), asNumber(of(b)))).find(Boolean) ?? 0;
  const labels = unique([...tasks].sort(byParts).map(field.of).map(text));
  const gradient = (index) => `hsl(${265 - (235 * index) / (labels.length - 1)} 70% 48%)`;
  const isFew = labels.length <= PALETTE.length;
  const byLabel = new Map(labels.map((label, index) => [label, isFew ? PALETTE[index] : gradient(index)]));
  const listed = isFew ? labels : [0, 1, 2, 3, 4].map((part) => labels[Math.round((part * (labels.length - 1)) / 4)]);
  const legend = listed.map((label) => html("span", {class: "key"}, html("i", {style: `background: ${byLabel.get(label)}`}), shorten(label, 50)));
  return {of: (task) => byLabel.get(text(field.of(task))), legend: labels.length > 1 && legend};
}

function curves(ofStep) {
  const tasks = ofStep.filter((task) => task.series.length);
  const names = metricNames(tasks);
  if (!names.length) return [];
  const all = tasks.flatMap((task) => task.series);
  const axes = axesOf(all);
  const varying = givenFields(tasks).filter((field) => unique(tasks.map((task) => text(field.of(task)))).length > 1);
  const whole = {name: "task", parts: varying, of: (task) => varying.map((field) => `${field.name}=${text(field.of(task))}`).join(" ")};
  const fields = tasks.length <= PALETTE.length || !varying.length ? [whole, ...varying] : [...varying, whole];

  const across = choice(["automatic", ...axes.map((axis) => axis.name)]);
  const scale = choice(["automatic", "linear", "logarithmic", "without outliers"]);
  const color = choice(fields.map((field) => field.name));
  const search = html("input", {type: "search", placeholder: "Find a metric", "aria-label": "Find a metric"});
  const [legend, charts] = [html("p", {class: "legend"}), html("div", {class: "charts"})];

  function draw() {
    const palette = colors(tasks, fields[color.selectedIndex]);
    const wanted = names.filter((name) => name.toLowerCase().includes(search.value.toLowerCase()));
    const chartOf = (name) => {
      const own = tasks.flatMap((task) => task.series.filter((series) => series.name === name).map((series) => ({task, series})));
      const suited = axes.filter(({suits}) => own.every(({series}) => suits(series)));
      const axis = axes[across.selectedIndex - 1] ?? suited.find(({isOwn}) => own.every(({series}) => isOwn?.(series))) ?? suited[0];
      const lines = own.map(({task, series}) => ({task, color: palette.of(task), across: axis.of(series), up: series.values}));
      return chart(name, axis.name, lines, scale.value);
    };
    const more = wanted.length - MAX_CHARTS;
    refill(legend, palette.legend);
    refill(charts, wanted.slice(0, MAX_CHARTS).map(chartOf), more > 0 && soft(`Also ${wanted.slice(MAX_CHARTS).join(", ")}: find one by its name.`));
  }
  across.onchange = scale.onchange = color.onchange = search.oninput = draw;
  draw();

  const [logged, drawn] = [(series) => series.count, (series) => series.values.length].map((size) => all.reduce((sum, series) => sum + size(series), 0));
  return html("div", {class: "curves"},
    html("p", {},
      html("label", {}, "Against", across), html("label", {}, "Scale", scale),
      fields.length > 1 && html("label", {}, "Colour by", color), names.length > MAX_CHARTS && search),
    legend,
    charts,
    drawn < logged && html("p", {class: "soft"}, `${drawn.toLocaleString()} of ${logged.toLocaleString()} points are drawn: the lowest and the highest of each stretch.`),
    tasks.some((task) => task.hasMoreSeries) && html("p", {class: "soft"}, "Only the first 100 names of a task have curves."));
}
