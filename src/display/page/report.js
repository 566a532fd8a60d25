"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const start = data.events[0];
const end = data.events.at(-1);

// Children are appended as nodes or as text, and never parsed.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) if (child) node.append(child);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function seconds(time) {
  if (time < 1) return `${Math.max(1, Math.round(time * 1000))} ms`;
  return time < 120 ? `${time.toFixed(1)} s` : `${(time / 60).toFixed(1)} min`;
}

function text(value) {
  if (value === undefined) return "";
  if (typeof value === "number") return String(Number.isInteger(value) ? value : +value.toPrecision(6));
  return typeof value === "string" ? value : JSON.stringify(value);
}

const isMapping = (value) => value !== null && typeof value === "object" && !Array.isArray(value);
const badge = (status) => html("span", {class: `status ${status}`}, status);

function groupBy(items, key) {
  const groups = new Map();
  for (const item of items) (groups.get(key(item)) ?? groups.set(key(item), []).get(key(item))).push(item);
  return groups;
}

const notes = groupBy(data.events.filter((event) => event.message && event.level !== "debug"), (event) => event.run);
const runs = data.events.filter((event) => event.type === "step_end").sort((a, b) => a.run - b.run);
for (const run of runs) {
  const values = Object.entries(run.parameters).map(([name, value]) => ` ${name}=${text(value)}`);
  run.title = `${run.step}. ${run.label}${values.join("")}`;
}
const byStep = groupBy(runs, (run) => run.step);

function header() {
  document.title = `${start.playbook}: ${end.status}`;
  const counts = [...groupBy(runs, (run) => run.status)].map(([status, all]) => `${all.length} ${status}`);
  const facts = [counts.join(", "), seconds(end.time), `exit code ${end.exit_code}`, new Date(start.started).toLocaleString()];
  return [html("h1", {}, start.playbook), html("p", {}, badge(end.status), " ", html("span", {class: "soft"}, facts.join(" · ")))];
}

function timeline() {
  const percent = (time) => `${(100 * Math.max(0, time)) / end.time}%`;
  const lanes = runs.map((run) =>
    html("a", {class: `lane ${run.status}`, href: `#run-${run.run}`, title: `${run.title}: ${run.status}`},
      html("span", {}, run.title),
      html("span", {class: "track"},
        html("span", {class: "bar", style: `left: ${percent(run.time - run.duration)}; width: ${percent(run.duration)}`})),
      html("span", {class: "soft"}, ["skipped", "reused"].includes(run.status) ? run.status : seconds(run.duration))));
  return [html("h2", {}, "Timeline"), html("div", {class: "scroll"}, lanes)];
}

// Each step stands one column after the last of those that it waits for.
function columns() {
  const column = new Map();
  for (const part of groupBy(start.steps, (step) => step.finally).values()) {
    const first = [...column.values()].reduce((most, own) => Math.max(most, own + 1), 0);
    for (let waiting = part; waiting.length; waiting = waiting.filter((step) => !column.has(step.step))) {
      for (const step of waiting.filter((step) => !column.has(step.step))) {
        if (step.needs.some((other) => !column.has(other))) continue;
        column.set(step.step, step.needs.reduce((most, other) => Math.max(most, column.get(other) + 1), first));
      }
    }
  }
  return column;
}

function graph() {
  const [width, height, gapX, gapY] = [156, 44, 36, 14];
  const [column, rows, places] = [columns(), [], new Map()];
  for (const {step} of start.steps) {
    const index = column.get(step);
    rows[index] = (rows[index] ?? 0) + 1;
    places.set(step, {x: 2 + index * (width + gapX), y: 2 + (rows[index] - 1) * (height + gapY)});
  }
  const edges = start.steps.flatMap((step) => step.needs.map((other) => {
    const [from, to] = [places.get(other), places.get(step.step)];
    const [x, y1, y2] = [from.x + width, from.y + height / 2, to.y + height / 2];
    return svg("path", {class: "edge", d: `M${x} ${y1} H${to.x - gapX} C${to.x - gapX / 2} ${y1} ${to.x - gapX / 2} ${y2} ${to.x} ${y2}`});
  }));
  const nodes = start.steps.map((step) => {
    const own = byStep.get(step.step) ?? [];
    const status = ["failed", "stopped", "ok", "reused", "skipped"].find((word) => own.some((run) => run.status === word)) ?? "not-run";
    const [{x, y}, name] = [places.get(step.step), [...`${step.step}. ${step.label}`]];
    const detail = [status.replace("-", " "), own.length > 1 && `${own.length} runs`, step.finally && "finally"];
    return svg("a", own.length ? {class: status, href: `#run-${own[0].run}`} : {class: status},
      svg("title", {}, step.label),
      svg("rect", {x, y, width, height, rx: 6}),
      svg("text", {x: x + 9, y: y + 18}, name.length > 20 ? `${name.slice(0, 19).join("")}…` : name.join("")),
      svg("text", {x: x + 9, y: y + 35, class: "tick"}, detail.filter(Boolean).join(" · ")));
  });
  const size = {width: Math.max(0, rows.length * (width + gapX) - gapX + 4), height: rows.reduce((a, b) => Math.max(a, b), 1) * (height + gapY)};
  return [html("h2", {}, "Graph"), html("div", {class: "scroll"}, svg("svg", {...size, role: "img"}, edges, nodes))];
}

function sweepColumns(own) {
  const keys = (mappings) => [...new Set(mappings.filter(isMapping).flatMap(Object.keys))];
  const at = (mapping, name) => (isMapping(mapping) && Object.hasOwn(mapping, name) ? mapping[name] : undefined);
  const given = keys(own.map((run) => run.parameters)).map((name) => ({name, of: (run) => at(run.parameters, name)}));
  const got = keys(own.map((run) => run.result)).map((name) => ({name, of: (run) => at(run.result, name)}));
  if (own.some((run) => run.result !== null && !isMapping(run.result))) got.push({name: "result", of: (run) => run.result ?? undefined});
  return {given, got: [...got, {name: "seconds", of: (run) => +run.duration.toFixed(3)}]};
}

function table(own, fields) {
  const all = [{name: "status", of: (run) => run.status}, ...fields];
  const row = (run) => html("tr", {},
    html("td", {}, html("a", {href: `#run-${run.run}`}, badge(run.status))),
    fields.map((field) => html("td", {title: text(field.of(run))}, text(field.of(run)))));
  const body = html("tbody", {}, own.map(row));
  const heads = all.map((field) => html("th", {scope: "col"}, html("button", {}, field.name)));
  heads.forEach((head, index) => head.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach((other) => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = (a, b) => {
      if (a === undefined || b === undefined) return (a === undefined) - (b === undefined);
      return sign * (typeof a === "number" && typeof b === "number" ? a - b : text(a).localeCompare(text(b), undefined, {numeric: true}));
    };
    body.replaceChildren();
    fill(body, {}, [...own].sort((a, b) => compare(all[index].of(a), all[index].of(b))).map(row));
  }));
  return html("div", {class: "scroll"}, html("table", {}, html("thead", {}, html("tr", {}, heads)), body));
}

// The x axis has the values of a parameter, evenly spaced as in a grid. The y axis has a number.
// A line joins the tasks that differ in that parameter alone.
function scatter(own, across, up) {
  const [width, height, left, bottom] = [440, 250, 62, 28];
  const points = own.filter((run) => typeof up.of(run) === "number");
  const values = [...new Map(points.map((run) => [text(across.of(run)), across.of(run)]))];
  const labels = values.sort(([, a], [, b]) => (typeof a === "number" && typeof b === "number" ? a - b : 0)).map(([label]) => label);
  const [low, high] = [Math.min, Math.max].map((pick) => points.map(up.of).reduce((a, b) => pick(a, b)));
  const x = (label) => left + ((labels.indexOf(label) + 0.5) * (width - left)) / labels.length;
  const y = (value) => 12 + (height - bottom - 24) * (high > low ? (high - value) / (high - low) : 0.5);
  const others = (run) => Object.entries(run.parameters).filter(([name]) => name !== across.name).map(([name, value]) => `${name}=${text(value)}`).join(" ");
  const lines = [...groupBy(points, others)].map(([name, all]) => {
    const corners = all.map((run) => [x(text(across.of(run))), y(up.of(run))]).sort(([a], [b]) => a - b);
    return svg("polyline", {points: corners.join(" ")}, svg("title", {}, name));
  });
  const levels = [...new Set([0, 1, 2, 3, 4].map((part) => low + ((high - low) * part) / 4))];
  return svg("svg", {width, height, role: "img", "aria-label": `${up.name} by ${across.name}`},
    levels.flatMap((level) => [
      svg("path", {class: "grid", d: `M${left} ${y(level)} H${width}`}),
      svg("text", {class: "tick", x: left - 6, y: y(level) + 4, "text-anchor": "end"}, text(+level.toPrecision(4)))]),
    labels.filter((_, index) => index % Math.ceil(labels.length / 6) === 0).map((label) =>
      svg("text", {class: "tick", x: x(label), y: height - 8, "text-anchor": "middle"}, label.slice(0, 10))),
    lines,
    points.map((run) => svg("a", {class: run.status, href: `#run-${run.run}`},
      svg("circle", {cx: x(text(across.of(run))), cy: y(up.of(run)), r: 5}, svg("title", {}, `${run.title}: ${text(up.of(run))}`)))));
}

function plot(own, given, got) {
  const numeric = got.filter((field) => own.some((run) => typeof field.of(run) === "number"));
  const choice = (fields) => html("select", {}, fields.map((field) => html("option", {}, field.name)));
  const [up, across, figure] = [choice(numeric), choice(given), html("div", {})];
  const draw = () => figure.replaceChildren(scatter(own, given[across.selectedIndex], numeric[up.selectedIndex]));
  across.selectedIndex = given.length - 1;
  up.onchange = across.onchange = draw;
  draw();
  return html("div", {}, html("label", {}, "Plot", up), html("label", {}, "by", across), figure);
}

function sweeps() {
  return [...byStep].sort(([a], [b]) => a - b).flatMap(([step, own]) => {
    const {given, got} = sweepColumns(own);
    if (!given.length) return [];
    return [html("h2", {}, `Sweep: ${step}. ${start.steps[step - 1].label}`), html("div", {class: "sweep"}, table(own, [...given, ...got]), plot(own, given, got))];
  });
}

// Returns output as a terminal leaves it: no colour codes, and the last state of each progress bar.
const plain = (output) => output.replace(/\x1b\[[0-9;?]*[A-Za-z]/g, "").split("\n").map((line) => line.split("\r").findLast(Boolean) ?? "").join("\n");

function details(run) {
  const shown = data.runs[run.run] ?? {head: "", tail: ""};
  const parts = {
    Error: run.error && [run.error, ...(run.hints ?? [])].join("\n"),
    Log: notes.get(run.run)?.map((note) => note.message).join("\n"),
    Context: shown.context,
    Output: plain(shown.head + (shown.omitted ? `\n[${shown.omitted} bytes are left out]\n` : "") + shown.tail),
    Result: run.result !== null && JSON.stringify(run.result, null, 2),
  };
  return html("details", run.status === "failed" ? {id: `run-${run.run}`, open: ""} : {id: `run-${run.run}`},
    html("summary", {}, badge(run.status), " ", run.title, " ", html("span", {class: "soft"}, run.reason ?? seconds(run.duration))),
    Object.entries(parts).filter(([, part]) => part).flatMap(([name, part]) => [html("h3", {}, name), html("pre", {}, part)]));
}

fill(document.body, {}, [header(), timeline(), graph(), sweeps(), html("h2", {}, "Steps"), runs.map(details)]);

const reveal = () => document.getElementById(location.hash.slice(1))?.setAttribute("open", "");
addEventListener("hashchange", reveal);
reveal();
