// P99 and P50 against the SLO, above a strip that shows who blocked the slow requests at each moment.

import { h } from "./dom.js";
import { colour, duration, latency } from "./format.js";

const LEFT = 56, RIGHT = 34, TOP = 10, BOTTOM = 190, STRIP_TOP = 206, STRIP_BOTTOM = 266, HEIGHT = 286;
const SPANS_S = [60, 120, 300, 600, 900];
// The server records a point a second while there are requests, so a longer gap is a pause in the traffic.
const GAP_S = 3;

export function chart(history, sloMs, width) {
  const spanS = SPANS_S.find((span) => span >= (history[0]?.[0] ?? 0)) ?? SPANS_S.at(-1);
  const points = history.filter(([ageS]) => ageS <= spanS).map(([ageS, p50, p99, shares]) => ({ ageS, p50, p99, shares }));
  const stepMs = roundStep(Math.max(sloMs ?? 0, 0.01, ...points.map((point) => point.p99)) * 1.05 / 4);
  const right = width - RIGHT;
  const x = (ageS) => right - (Math.min(ageS, spanS) / spanS) * (right - LEFT);
  const y = (ms) => BOTTOM - (ms / (4 * stepMs)) * (BOTTOM - TOP);
  const across = (ms, kind) => h("line", { class: kind, x1: LEFT, x2: right, y1: y(ms), y2: y(ms) });
  const ticks = spanS <= 120 ? 4 : 5;
  const last = points.at(-1);
  return h(
    "svg",
    { class: "chart", width, height: HEIGHT, role: "img", "aria-label": "P99 and P50 latency over time" },
    [0, 1, 2, 3, 4].map((n) => [across(n * stepMs, "grid"), text(LEFT - 6, y(n * stepMs), "end", latency(n * stepMs))]),
    Array.from({ length: ticks + 1 }, (_, n) => (n * spanS) / ticks).map((ageS) =>
      text(x(ageS), HEIGHT - 8, "middle", ageS ? `−${ageS % 60 ? `${ageS} s` : duration(ageS)}` : "now")),
    sloMs !== null && [
      h("rect", { class: "over", x: LEFT, y: TOP, width: right - LEFT, height: y(sloMs) - TOP }),
      across(sloMs, "slo"),
      h("text", { class: "slo", x: LEFT + 4, y: y(sloMs) - 5 }, `SLO ${latency(sloMs)}`),
    ],
    ["p50", "p99"].map((key) => h("path", { class: key, d: line(points, (p) => `${x(p.ageS)},${y(p[key])}`) })),
    last !== undefined && [
      text(right + 5, Math.min(y(last.p99), y(last.p50) - 12), "start", "P99"),
      text(right + 5, y(last.p50), "start", "P50"),
    ],
    text(LEFT - 6, (STRIP_TOP + STRIP_BOTTOM) / 2 - 7, "end", "Blocked"),
    text(LEFT - 6, (STRIP_TOP + STRIP_BOTTOM) / 2 + 7, "end", "by"),
    strip(points, x),
  );
}

function roundStep(least) {
  const unit = 10 ** Math.floor(Math.log10(least));
  return [1, 1.5, 2, 2.5, 4, 5, 7.5, 10].find((factor) => factor * unit >= least) * unit;
}

function text(x, y, anchor, words) {
  return h("text", { x, y: y + 4, "text-anchor": anchor }, words);
}

function follows(points, index) {
  return index > 0 && points[index - 1].ageS - points[index].ageS <= GAP_S;
}

function line(points, place) {
  return points.map((point, index) => (follows(points, index) ? `L${place(point)}` : `M${place(point)}h0`)).join("");
}

function strip(points, x) {
  const paths = new Map();
  points.forEach((point, index) => {
    const left = x(follows(points, index) ? points[index - 1].ageS : point.ageS + 1);
    let bottom = STRIP_BOTTOM;
    for (const name of Object.keys(point.shares).sort()) {
      const top = bottom - point.shares[name] * (STRIP_BOTTOM - STRIP_TOP);
      paths.set(name, `${paths.get(name) ?? ""}M${left},${bottom}V${top}H${x(point.ageS)}V${bottom}z`);
      bottom = top;
    }
  });
  return [...paths].map(([name, d]) => h("path", { d, fill: colour(name), "shape-rendering": "crispEdges" }));
}
