// The top of the page: how the run has ended, and which tasks have failed.

const FAILURES_SHOWN = 10;

function header({start, end, tasks, facts}) {
  const status = facts?.status ?? end.status;
  document.title = `${start.playbook}: ${status}`;
  const exit = !["killed", "running"].includes(status) && `exit code ${end.exit_code}`;
  const parts = [tally(tasks), took(status, end.time), exit, new Date(start.started).toLocaleString(), start.run_id];
  return [
    html("h1", {}, start.playbook),
    html("p", {}, badge(status), " ", soft(parts.filter(Boolean).join(" · "))),
    facts && html("p", {class: "soft"}, html("code", {}, facts.command), facts.commit && ` · commit ${facts.commit}${facts.is_dirty ? ", with uncommitted changes" : ""}`),
  ];
}

function failures(tasks) {
  const failed = tasks.filter(hasFailed);
  const line = (task) => html("li", {}, html("a", {href: `#${task.anchor}`}, task.title), " ", soft(task.error?.split("\n")[0]));
  const more = failed.length - FAILURES_SHOWN;
  return failed.length > 0 && html("ul", {class: "failures"},
    failed.slice(0, FAILURES_SHOWN).map(line),
    more > 0 && html("li", {}, html("a", {href: "#tasks"}, `and ${more.toLocaleString()} more`)));
}
