// One chart of many curves. The lines are on a canvas, which stays quick with a thousand of them.

const CHART = {width: 540, height: 280, left: 62, right: 14, top: 8, bottom: 40};

// Returns round numbers between `low` and `high`.
function roundNumbers(low, high, areWhole) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const gap = Math.max(areWhole ? 1 : 0, [1, 2, 5, 10].map((factor) => factor * power).find((size) => (high - low) / size <= 6));
  const first = Math.ceil(low / gap);
  return Array.from({length: Math.min(8, Math.floor(high / gap) - first + 1)}, (_, index) => +((first + index) * gap).toPrecision(12));
}

// Returns the range of the numbers in `columns`. With `trim`, that share is left out at each end.
function rangeOf(columns, fits, trim) {
  const numbers = Float64Array.from(columns.flatMap((column) => column.filter(fits)));
  if (!numbers.length) return [1, 1];
  if (!trim) return [numbers.reduce((a, b) => Math.min(a, b)), numbers.reduce((a, b) => Math.max(a, b))];
  const cut = Math.floor(numbers.sort().length * trim);
  return [numbers[cut], numbers.at(-1 - cut)];
}

// Whether a few of `numbers`, as of a trial that has diverged, would flatten the rest on a linear axis.
function needsLogarithm(numbers) {
  const sorted = Float64Array.from(numbers.filter(Number.isFinite)).sort();
  return sorted[0] > 0 && sorted.at(-1) > 100 * sorted[sorted.length >> 1];
}

// Returns the ticks of an axis, and `place`, which gives a value's pixel or NaN if it has none.
function axisOf(columns, from, to, scale) {
  const isLog = scale === "logarithmic" || (scale === "automatic" && needsLogarithm(columns.flat()));
  const fits = (value) => value !== null && (!isLog || value > 0);
  const warp = isLog ? Math.log10 : (value) => value;
  let [low, high] = rangeOf(columns, fits, scale === "without outliers" ? 0.025 : 0).map(warp);
  if (low === high) [low, high] = [low - (Math.abs(low) / 10 || 1), high + (Math.abs(high) / 10 || 1)];
  const areWhole = columns.every((column) => column.every((value) => value === null || Number.isInteger(value)));
  const ticks = !isLog ? roundNumbers(low, high, areWhole) :
    high - low < 2 ? roundNumbers(low, high, false).map((power) => +(10 ** power).toPrecision(3)) : roundNumbers(low, high, true).map((power) => +`1e${power}`);
  // A canvas drops a line whose end lies too far outside.
  const place = (value) => (fits(value) ? from + (to - from) * Math.max(-100, Math.min(100, (warp(value) - low) / (high - low))) : NaN);
  return {ticks, place};
}

const tickText = (value) => (value && (Math.abs(value) >= 1e7 || Math.abs(value) < 1e-4) ? value.toExponential() : String(value));

// Returns a curve's outline. The line breaks at a gap, and where a retry starts the axis again. A
// lone point becomes a small square, and a cross marks where the values stop being finite.
function outline({across, up}, x, y) {
  const path = new Path2D();
  const isDrawn = (index) => index >= 0 && index < up.length && !Number.isNaN(x.place(across[index]) + y.place(up[index]));
  const joins = (index) => isDrawn(index - 1) && isDrawn(index) && across[index] >= across[index - 1];
  for (let index = 0; index < up.length; index++) {
    const [left, top] = [x.place(across[index]), y.place(up[index])];
    if (Number.isNaN(left + top)) continue;
    if (joins(index)) path.lineTo(left, top);
    else if (joins(index + 1)) path.moveTo(left, top);
    else path.rect(left - 1.5, top - 1.5, 3, 3);
    if (up[index + 1] === null) path.addPath(new Path2D(`M${left - 4} ${top - 4}l8 8m0 -8l-8 8`));
  }
  return path;
}

function layer() {
  const ratio = Math.min(2, devicePixelRatio);
  const canvas = html("canvas", {width: CHART.width * ratio, height: CHART.height * ratio, style: `width: ${CHART.width}px`});
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.rect(CHART.left, 0, CHART.width, CHART.height - CHART.bottom + 4);
  pen.clip();
  pen.lineJoin = "bevel";
  return pen;
}

// Each curve has a `task`, a `color`, and the columns `across` and `up`.
function chart(name, axisName, curves, scale) {
  const {width, height, left, right, top, bottom} = CHART;
  const x = axisOf(curves.map((curve) => curve.across), left + 4, width - right, "linear");
  const y = axisOf(curves.map((curve) => curve.up), height - bottom, top, scale);
  const [lines, highlight] = [layer(), layer()];
  lines.lineWidth = curves.length > 20 ? 1 : 1.5;
  lines.globalAlpha = curves.length > 100 ? 0.35 : 0.9;
  for (const curve of curves) {
    lines.strokeStyle = curve.color;
    // In a comparison, a solid line would hide an equal curve of the first run.
    lines.setLineDash(["", "A"].includes(curve.task.letter) ? [] : [6, 3]);
    lines.stroke(outline(curve, x, y));
  }
  const frame = svg("svg", {width, height, role: "img", "aria-label": `${name} by ${axisName}, ${count(curves.length, "curve")}`},
    y.ticks.map((tick) => [
      svg("path", {class: "grid", d: `M${left} ${y.place(tick)} H${width - right}`}),
      svg("text", {class: "tick up", x: left - 6, y: y.place(tick) + 4, "text-anchor": "end"}, tickText(tick))]),
    x.ticks.map((tick) => svg("text", {class: "tick across", x: x.place(tick), y: height - bottom + 18, "text-anchor": "middle"}, tickText(tick))),
    svg("text", {class: "tick axis", x: (left + width) / 2, y: height - 4, "text-anchor": "middle"}, axisName));
  const area = html("a", {class: "chart"}, frame, lines.canvas, highlight.canvas);
  const caption = html("p", {class: "soft caption"});

  area.onmousemove = (event) => {
    const corner = area.getBoundingClientRect();
    let nearest = {distance: Infinity};
    for (const curve of curves) {
      curve.up.forEach((value, index) => {
        const distance = (x.place(curve.across[index]) + corner.left - event.clientX) ** 2 + (y.place(value) + corner.top - event.clientY) ** 2;
        if (distance < nearest.distance) nearest = {distance, curve, index};
      });
    }
    const {curve, index} = nearest;
    if (!curve) return;
    highlight.clearRect(0, 0, width, height);
    Object.assign(highlight, {lineWidth: 2.5, strokeStyle: getComputedStyle(area).color}).stroke(outline(curve, x, y));
    highlight.strokeRect(x.place(curve.across[index]) - 3, y.place(curve.up[index]) - 3, 6, 6);
    caption.textContent = `${text(curve.up[index])} at ${axisName} ${text(curve.across[index])} · ${curve.task.title}`;
    area.href = `#${curve.task.anchor}`;
  };
  area.onmouseleave = () => highlight.clearRect(0, 0, width, height);
  return html("figure", {}, html("figcaption", {}, name), area, caption);
}
