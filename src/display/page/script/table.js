// A table that a click on a heading sorts.

// Each field has a `name`, and `of` gives its value in a row. `show` may give the cell's content.
function table(rows, fields) {
  const cell = (row, field) => (field.show ? html("td", {}, field.show(row)) : html("td", {title: text(field.of(row))}, text(field.of(row))));
  const body = html("tbody", {});
  const foot = html("div", {});
  const list = (sorted) => refill(foot, paged(refill(body), sorted, (row) => html("tr", {}, fields.map((field) => cell(row, field)))));
  const heads = fields.map((field) => html("th", {scope: "col", title: field.name}, html("button", {}, field.name)));
  heads.forEach((head, index) => head.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach((other) => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = (a, b) => (a === undefined || b === undefined ? (a === undefined) - (b === undefined) : sign * ascending(a, b));
    list([...rows].sort((a, b) => compare(fields[index].of(a), fields[index].of(b))));
  }));
  list(rows);
  return html("div", {class: "scroll"}, html("table", {}, html("thead", {}, html("tr", {}, heads)), body), foot);
}
