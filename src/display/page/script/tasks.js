// The list of all tasks, each with its error, context, output and result.

// Returns output as a terminal leaves it: no colour codes, and the last state of each progress bar.
const plain = (output) => output.replace(/\x1b\[[0-9;?]*[A-Za-z]/g, "").split("\n").map((line) => line.split("\r").findLast(Boolean) ?? "").join("\n");

function details(task) {
  const {context, head, omitted, tail} = task.shown;
  const parts = {
    Error: task.error && [task.error, ...(task.hints ?? [])].join("\n"),
    Log: task.notes.map((note) => note.message).join("\n"),
    Context: context,
    Output: plain(head + (omitted ? `\n[${omitted} bytes are left out]\n` : "") + tail),
    Result: task.result !== null && JSON.stringify(task.result, null, 2),
  };
  const facts = [task.reason ?? took(task.status, task.duration), task.peak_memory && memory(task.peak_memory)];
  return html("details", {id: task.anchor, open: hasFailed(task) ? "" : undefined},
    html("summary", {}, badge(task.status), " ", task.title, " ", soft(facts.filter(Boolean).join(" · "))),
    Object.entries(parts).filter(([, part]) => part).map(([name, part]) => [html("h3", {}, name), html("pre", {}, part)]));
}

// A list that is longer than a page starts with the failures, and can be searched.
function taskList(tasks) {
  const isLong = tasks.length > PAGE;
  const ordered = isLong ? [...tasks].sort((a, b) => hasFailed(b) - hasFailed(a)) : tasks;
  const search = html("input", {type: "search", placeholder: "Find a task", "aria-label": "Find a task"});
  const [list, foot] = [html("div", {}), html("div", {})];
  const matches = (task) => `${task.status} ${task.title}`.toLowerCase().includes(search.value.toLowerCase());
  search.oninput = () => refill(foot, paged(refill(list), ordered.filter(matches), (task) => !document.getElementById(task.anchor) && details(task)));
  search.oninput();

  // A link may lead to a task that the list does not show yet.
  function reveal() {
    const task = tasks.find(({anchor}) => `#${anchor}` === location.hash);
    if (!task) return;
    if (!document.getElementById(task.anchor)) list.prepend(details(task));
    Object.assign(document.getElementById(task.anchor), {open: true}).scrollIntoView();
  }
  return {reveal, parts: [html("h2", {id: "tasks"}, "Steps"), isLong && search, list, foot]};
}
