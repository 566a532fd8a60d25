// Turns the page's data into runs, steps and tasks that refer to each other.

// The status of several tasks is the first of these that any of them has.
const STATUSES = ["failed", "killed", "stopped", "running", "pruned", "ok", "reused", "skipped", "not-run"];
const worst = (tasks) => STATUSES.find((word) => tasks.some((task) => task.status === word)) ?? "not-run";
// A search prunes trials on purpose, so those do not decide the status of its step.
const stepStatus = (tasks) => worst(tasks.some((task) => ["ok", "reused"].includes(task.status)) ? tasks.filter((task) => task.status !== "pruned") : tasks);
// A killed run has not recorded its end, so only the least that it took is known.
const took = (status, time) => `${status === "killed" ? "≥ " : ""}${seconds(time)}`;
const hasFailed = (task) => task.status === "failed";
const spell = (parameters) => Object.entries(parameters).map(([name, value]) => `${name}=${shorten(text(value), 60)}`).join(" ");

function tally(tasks) {
  const byStatus = groupBy(tasks, (task) => task.status);
  const present = STATUSES.filter((word) => byStatus.has(word));
  return present.map((word) => `${byStatus.get(word).length.toLocaleString()} ${word.replace("-", " ")}`).join(", ");
}

// `letter` names the run in a comparison, and is empty otherwise.
function readRun({events, details, curves, facts}, letter) {
  const run = {letter, facts, start: events[0], end: events.at(-1)};
  run.steps = run.start.steps.map((step) => ({...step, title: `${step.step}. ${step.label}`, inner: [], tasks: []}));
  for (const step of run.steps) {
    step.outer = run.steps[step.group - 1];
    step.outer?.inner.push(step);
    step.needs = step.needs.map((number) => run.steps[number - 1]);
  }
  const notes = groupBy(events.filter((event) => event.message && event.level !== "debug"), (event) => event.run);
  // A recorded run may still be going on, so a task's start stands in for a missing end.
  const latest = new Map(events.filter((event) => ["step_start", "step_end"].includes(event.type)).map((event) => [event.run, event]));
  const soFar = (start) => ({...start, status: "running", result: null, time: run.end.time, duration: run.end.time - start.time});
  const ends = [...latest.values()].map((event) => (event.status ? event : soFar(event))).sort((a, b) => a.run - b.run);
  run.tasks = ends.map((end) => ({
    ...end,
    letter,
    anchor: `run-${letter}${end.run}`,
    title: [letter && `${letter}:`, `${end.step}. ${end.label}`, spell(end.parameters)].filter(Boolean).join(" "),
    notes: notes.get(end.run) ?? [],
    shown: details[end.run] ?? {head: "", tail: ""},
    series: curves[end.run]?.series ?? [],
    hasMoreSeries: curves[end.run]?.has_more_names,
  }));
  for (const task of run.tasks) run.steps[task.step - 1]?.tasks.push(task);
  return run;
}

const isGroup = (step) => step.inner.length > 0;

// Returns the steps inside a group that are no groups, at any depth.
const stagesOf = (step) => step.inner.flatMap((inner) => (isGroup(inner) ? stagesOf(inner) : [inner]));
const tasksWithin = (step) => [step.tasks, ...step.inner.map(tasksWithin)].flat();

// Returns the parameters that tell a group's items apart, which are those that all of its tasks have.
// The tasks of a group that is skipped as a whole have none, and do not count.
function itemNames(group) {
  const all = tasksWithin(group).map((task) => task.parameters).filter((parameters) => Object.keys(parameters).length);
  return Object.keys(all[0] ?? {}).filter((name) => all.every((parameters) => Object.hasOwn(parameters, name)));
}

// Returns a link to the task that most needs a look.
const linkTo = (tasks) => (tasks.length ? `#${(tasks.find(hasFailed) ?? tasks[0]).anchor}` : undefined);
