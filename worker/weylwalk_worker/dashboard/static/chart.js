// One variable of the series against time.

import { el, fill, options, say } from "./dom.js";
import { ask, oneAtATime } from "./service.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [640, 400, 76, 30, 12, 44];
const FAVOURITES = ["success_probability", "mean_distance", "absorbed", "covariance_xx"];

// A function from values to places, with round `ticks`. A constant is shown as one, and not as its rounding noise.
function scale(values, from, to) {
  let low = values.reduce((a, b) => Math.min(a, b), values[0] ?? 0), high = values.reduce((a, b) => Math.max(a, b), low);
  if (high - low <= 1e-12) [low, high] = [low - 1, high + 1];
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= 6);
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  const place = (value) => (from + ((value - low) / (high - low)) * (to - from)).toFixed(1);
  place.ticks = Array.from({ length: count }, (_, n) => Number(((first + n) * step).toPrecision(12)));
  return place;
}

function label(value) {
  return Math.abs(value) >= 1e7 || (value && Math.abs(value) < 1e-4) ? value.toExponential() : String(value);
}

function chart(name, times, curves) {
  const x = scale(times, LEFT, WIDTH - RIGHT);
  const y = scale(curves.flatMap((curve) => curve.values.filter((value) => value !== null)), HEIGHT - BOTTOM, TOP);
  const path = ({ values }) => values.map((value, n) => {
    const begins = (values[n - 1] ?? null) === null;
    return value === null ? "" : `${begins ? "M" : "L"}${x(times[n])} ${y(value)}${begins ? "h0" : ""}`;
  });
  return el("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${name} to t = ${times.at(-1)}` },
    y.ticks.map((value) => el("line", { x1: LEFT, x2: WIDTH - RIGHT, y1: y(value), y2: y(value) })),
    y.ticks.map((value) => el("text", { x: LEFT - 8, y: y(value), dy: 4, "text-anchor": "end" }, label(value))),
    x.ticks.map((value) => el("text", { x: x(value), y: HEIGHT - 24, "text-anchor": "middle" }, label(value))),
    el("text", { x: (LEFT + WIDTH - RIGHT) / 2, y: HEIGHT - 4 }, "t"),
    curves.map((curve, n) => el("path", { class: `curve${n}`, d: path(curve).join("") })),
  );
}

export function seriesPanel(path) {
  let series = null, wanted = "", shown = "";
  const plot = el("div"), legend = el("div", { class: "bar" }), notice = el("span", { class: "faint" });
  const variable = el("select", { "aria-label": "Variable", hidden: true, onchange: draw });

  function draw() {
    const curves = series.variables[variable.value];
    fill(plot, [chart(variable.value, series.t, curves)]);
    fill(legend, curves.map((curve, n) => el("span", { class: `curve${n}` }, curve.label)));
    const last = curves.length === 1 && curves[0].values.at(-1) !== null ? `${curves[0].values.at(-1)} at` : "to";
    const notes = [`${last} t = ${series.t.at(-1)}`];
    if (series.count > series.t.length) notes.push(`the highs and lows of ${series.count} times`);
    if (series.points > curves.length) notes.push(`${curves.length} of ${series.points} points`);
    say(notice, notes.join("; "));
  }

  const load = oneAtATime(async () => {
    const revision = wanted;
    if (revision === shown) return;
    try {
      series = await ask(`${path}/series`);
    } catch (error) {
      return say(notice, error.message);
    }
    const names = Object.keys(series.variables);
    const chosen = [variable.value, ...FAVOURITES, ...names].find((name) => names.includes(name));
    options(variable, names);
    Object.assign(variable, { value: chosen, hidden: false });
    shown = revision;
    draw();
  });

  return {
    node: el("section", {}, el("h2", {}, "Series"), el("div", { class: "bar" }, variable, notice), plot, legend),
    show(job) {
      wanted = job.series;
      if (wanted) load();
      else say(notice, "None is stored. A job records one if it has observe_every.");
    },
  };
}
