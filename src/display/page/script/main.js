// Puts the page together.

function stepSection(step, run) {
  if (step.anchor) return groupSection(step, run);
  const charts = curves(step.tasks);
  if (hasSweep(step)) return [html("h2", {}, `Sweep: ${step.title}`), sweep(step.tasks), charts];
  return charts instanceof Node && [html("h2", {}, `Metrics: ${step.title}`), charts];
}

function report(run) {
  markGroups(run.steps);
  return [header(run), failures(run.tasks), timeline(run), graph(run), run.steps.map((step) => stepSection(step, run))];
}

// Runs are named A to Z, then AA, AB and so on.
const letterOf = (index) => (index < 26 ? "" : letterOf(Math.floor(index / 26) - 1)) + String.fromCharCode(65 + (index % 26));

const data = JSON.parse(document.getElementById("data").textContent);
const runs = data.runs.map((run, index) => readRun(run, data.runs.length > 1 ? letterOf(index) : ""));
const {reveal, parts} = taskList(runs.flatMap((run) => run.tasks));
fill(document.body, {}, [runs.length > 1 ? comparison(runs, data.differences) : report(runs[0]), parts]);
addEventListener("hashchange", reveal);
reveal();
