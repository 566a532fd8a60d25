// Several runs side by side: what they were given, and what came of it.

function runTable(runs) {
  return table(runs, [
    {name: "run", of: (run) => run.letter},
    {name: "status", of: (run) => run.facts.status, show: (run) => badge(run.facts.status)},
    {name: "id", of: (run) => run.start.run_id},
    {name: "started", of: (run) => Date.parse(run.start.started), show: (run) => new Date(run.start.started).toLocaleString()},
    {name: "took", of: (run) => run.end.time, show: (run) => took(run.facts.status, run.end.time)},
    {name: "commit", of: (run) => run.facts.commit && run.facts.commit.slice(0, 12) + (run.facts.is_dirty ? "+" : "")},
    {name: "command", of: (run) => run.facts.command},
  ]);
}

function differenceTable(runs, differences) {
  if (!differences.length) return html("p", {}, "The steps that these runs share had the same values.");
  return table(differences, [
    {name: "value", of: (row) => row.name},
    ...runs.map((run, index) => ({name: run.letter, of: (row) => row.values[index] ?? undefined})),
    {name: "steps", of: (row) => row.steps.join(", ")},
  ]);
}

// Steps are matched by their id, or else by their label. Tasks of equal parameters stand together.
function sharedSteps(runs) {
  const steps = runs.flatMap((run) => run.steps.map((step, index) => ({step, name: run.facts.step_names[index]})));
  return [...groupBy(steps, ({name}) => name)].map(([name, own]) => {
    const tasks = own.flatMap(({step}) => step.tasks);
    return {name, tasks: [...groupBy(tasks, (task) => JSON.stringify(task.parameters)).values()].flat()};
  });
}

function comparison(runs, differences) {
  document.title = `${runs[0].start.playbook}: ${count(runs.length, "run")}`;
  const steps = sharedSteps(runs).filter(({tasks}) => tasks.length);
  const outcome = (run) => ({
    name: run.letter,
    of: (step) => STATUSES.indexOf(stepStatus(step.tasks.filter((task) => task.letter === run.letter))),
    show(step) {
      const own = step.tasks.filter((task) => task.letter === run.letter);
      return html("a", {class: "cell", href: linkTo(own)}, badge(stepStatus(own)), own.length > 0 && soft(own.length > 1 ? tally(own) : took(own[0].status, own[0].duration)));
    },
  });
  return [
    html("h1", {}, unique(runs.map((run) => run.start.playbook)).join(", ")),
    html("section", {id: "runs"}, html("h2", {}, "Runs"), runTable(runs)),
    html("section", {id: "values"}, html("h2", {}, "Values that differ"), differenceTable(runs, differences)),
    html("section", {id: "outcomes"}, html("h2", {}, "Outcomes"), table(steps, [{name: "step", of: (step) => step.name}, ...runs.map(outcome)])),
    steps.filter(({tasks}) => resultFields(tasks).length).map(({name, tasks}) =>
      html("section", {class: "results"}, html("h2", {}, `Results: ${name}`), sweep(tasks), curves(tasks))),
  ];
}
