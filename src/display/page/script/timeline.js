// When each task ran. A run of many tasks has one lane for each step.

const MAX_TASK_LANES = 60;

function timeline({tasks, steps, end}) {
  const share = (time) => (100 * Math.max(0, time)) / end.time;
  const lane = (own, title, track, note) =>
    html("a", {class: `lane ${stepStatus(own)}`, href: linkTo(own), title: `${title}: ${tally(own)}`}, html("span", {}, title), track, soft(note));
  const taskLane = (task) => lane([task], task.title,
    html("span", {class: "track"},
      html("span", {class: "bar", style: `left: ${share(task.time - task.duration)}%; width: ${share(task.duration)}%`})),
    ["skipped", "reused"].includes(task.status) ? task.status : took(task.status, task.duration));

  // The tasks stand below each other in the order in which they began, and failures are drawn last.
  function stepLane(step) {
    if (step.tasks.length === 1) return taskLane(step.tasks[0]);
    const bars = groupBy(step.tasks.map((task, index) => ({task, y: 2 + (36 * index) / (step.tasks.length - 1)})), ({task}) => task.status);
    const stroke = ({task, y}) => `M${share(task.time - task.duration).toFixed(2)} ${y.toFixed(1)}h${share(task.duration).toFixed(2)}`;
    const paths = STATUSES.filter((word) => bars.has(word)).reverse().map((word) => svg("path", {class: word, d: bars.get(word).map(stroke).join("")}));
    const track = svg("svg", {class: "track cascade", viewBox: "0 0 100 40", preserveAspectRatio: "none"}, paths);
    return lane(step.tasks, step.title, track, count(step.tasks.length, "task"));
  }

  const list = html("div", {});
  const more = tasks.length > MAX_TASK_LANES ? paged(list, steps.filter((step) => step.tasks.length), stepLane) : paged(list, tasks, taskLane);
  return [html("h2", {}, "Timeline"), html("div", {class: "scroll"}, list, more)];
}
