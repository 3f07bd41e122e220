// Slow requests, query by query, all on one scale of time.

import { h } from "./dom.js";
import { colour, hint, label, latency, plural } from "./format.js";

const REASONS = new Map([["slow", "slow"], ["failed", "failed"], ["before", "just before a slow request"]]);

export function waterfalls(requests) {
  if (!requests.length) return hint("None is kept at the moment.");
  const scaleUs = Math.max(1, ...requests.map(({ timeline }) => timeline.duration_us));
  return requests.map(({ server_id: server, timeline }) => {
    const when = new Date(timeline.start_unix_us / 1000).toLocaleTimeString();
    return h(
      "div",
      { class: "request" },
      h(
        "div",
        { class: "clip" },
        h("strong", {}, latency(timeline.duration_us / 1000)),
        ` ${timeline.endpoint} `,
        h("span", { class: timeline.reason === "failed" ? "bad" : "soft" }, REASONS.get(timeline.reason) ?? ""),
        h("span", { class: "soft" }, ` · ${server} · ${when}`),
      ),
      span(h("div", { class: "soft" }, "whole request"), 0, timeline.duration_us / scaleUs, "var(--soft)", ""),
      timeline.queries.map(([backend, startUs, durationUs, hits, misses]) => {
        const keys = hits + misses ? ` · ${plural(misses, "miss", "misses")}, ${plural(hits, "hit")}` : "";
        const note = latency(durationUs / 1000) + keys;
        return span(label(backend), startUs / scaleUs, durationUs / scaleUs, colour(backend), note);
      }),
    );
  });
}

function span(name, start, length, fill, note) {
  // A query may outlive its request.
  const left = Math.min(Math.max(start, 0), 1);
  const style = `left: ${left * 100}%; width: ${Math.min(length, 1 - left) * 100}%; background: ${fill}`;
  return h(
    "div",
    { class: "span small" },
    name,
    h("div", { class: "track" }, h("div", { style })),
    h("div", { class: "soft clip", title: note }, note),
  );
}
