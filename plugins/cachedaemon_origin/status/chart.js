// Link traffic over time. Each point is the mean of a step, so the area under a line is bytes.

import { h, patch, svg } from "./elements.js";
import { $ } from "./page.js";
import { clock, duration, rate, size } from "./words.js";

const LINES = [
  ["sent", "Sent"],
  ["ordinary", "An ordinary cache would need"],
  ["fill", "Off-peak filling"],
];
const MARGIN = { left: 78, right: 4, top: 10, bottom: 24 };
const chart = $("chart");

let traffic, now;
let cursor = null;

export function drawChart(status) {
  ({ traffic, now } = status);
  draw();
}

function draw() {
  if (!traffic || !chart.clientWidth) return;
  const points = traffic.sent.length;
  const right = chart.clientWidth - MARGIN.right;
  const bottom = chart.clientHeight - MARGIN.bottom;
  // A fill can be far faster than delivery, so it sets the scale only where it is alone.
  const peak = Math.max(...traffic.sent, ...traffic.ordinary) || Math.max(...traffic.fill);
  const tick = roundUp(Math.max(peak * 8, 4000) / 4) / 8;
  const ticks = peak ? Math.max(1, Math.ceil(peak / tick)) : 4;
  const x = (point) => MARGIN.left + ((right - MARGIN.left) * point) / points;
  const y = (value) => bottom - ((bottom - MARGIN.top) * Math.min(value / (tick * ticks), 1));

  const levels = Array.from({ length: ticks + 1 }, (_, at) => at * tick).map((value) => [
    svg("line", { class: "grid", x1: x(0), x2: right, y1: y(value), y2: y(value) }),
    (peak > 0 || !value) &&
      svg("text", { x: x(0) - 8, y: y(value) + 4, "text-anchor": "end" }, value ? rate(value) : "0"),
  ]);
  const times = (right > 600 ? [0, 0.25, 0.5, 0.75, 1] : [0, 0.5, 1]).map((part) =>
    svg("text",
      { x: x(part * points), y: bottom + 18, "text-anchor": { 0: "start", 1: "end" }[part] ?? "middle" },
      part === 1 ? "now" : timeAt(part * points)));
  const shapes = ["fill", "ordinary", "sent"].map((key) => {
    const d = outline(traffic[key], x, y);
    return [svg("path", { class: `area ${key}`, d }), svg("path", { class: `edge ${key}`, d })];
  });
  const middle = { x: x(points / 2), y: bottom / 2 - 12, "text-anchor": "middle" };
  const at = x(cursor + 0.5);
  patch(chart, levels, times, shapes,
    !peak && svg("text", middle, "Nothing sent in this time"),
    cursor !== null && svg("line", { class: "cursor", x1: at, x2: at, y1: MARGIN.top, y2: bottom }));
  patch($("legend"),
    h("span", { class: "quiet" },
      cursor === null ? `Last ${duration(points * traffic.step)}` : `At ${timeAt(cursor)}`),
    LINES.map(([key, label]) =>
      h("span", {}, h("i", { class: key }), `${label} `, h("strong", {}, reading(key)))));
}

/** Steps that rise from the axis and return to it, one shape for each stretch of traffic. */
function outline(values, x, y) {
  return values.map((value, at) => {
    if (!value) return "";
    const start = values[at - 1] ? "" : `M${x(at)} ${y(0)}`;
    return `${start}V${y(value)}H${x(at + 1)}${values[at + 1] ? "" : `V${y(0)}`}`;
  }).join("");
}

function reading(key) {
  const values = traffic[key];
  if (cursor !== null) {
    if (values[cursor] !== null) return rate(values[cursor]);
    return traffic.sent[cursor] === null ? "–" : "(awaiting reports)";
  }
  const seconds = (at) => (at === values.length - 1 ? traffic.last_step : traffic.step);
  const total = size(values.reduce((sum, value, at) => sum + value * seconds(at), 0));
  const awaited = values.some((value, at) => value === null && traffic.sent[at] !== null);
  return awaited ? `${total} so far` : total;
}

function timeAt(point) {
  const time = now - traffic.last_step - (traffic.sent.length - 1 - point) * traffic.step;
  return clock(time, traffic.step < 30 ? undefined : traffic.step < 720 ? {} : { weekday: "short" });
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= value);
}

function point(at) {
  cursor = at === null ? null : Math.min(Math.max(at, 0), traffic.sent.length - 1);
  draw();
}

function follow(event) {
  const box = chart.getBoundingClientRect();
  const part = (event.clientX - box.left - MARGIN.left) / (box.width - MARGIN.left - MARGIN.right);
  point(Math.floor(part * traffic.sent.length));
}

chart.addEventListener("pointermove", follow);
chart.addEventListener("pointerdown", follow);
chart.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && point(null));
chart.addEventListener("blur", () => point(null));
chart.addEventListener("keydown", (event) => {
  const from = cursor ?? traffic.sent.length;
  const moves = { ArrowLeft: from - 1, ArrowRight: from + 1, Home: 0, End: Infinity, Escape: null };
  if (!(event.key in moves)) return;
  event.preventDefault();
  point(moves[event.key]);
});
new ResizeObserver(draw).observe(chart);
