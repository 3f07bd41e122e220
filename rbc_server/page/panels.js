// Each function turns a part of the server's snapshot into elements.

import { h } from "./dom.js";
import { breakable, colour, duration, hint, label, latency, number, percent, plural, size } from "./format.js";

// Narrower than this share of a bar, a label would not fit.
const MIN_LABELLED_SHARE = 0.14;

const byShare = (backends) => [...backends].sort((a, b) => b.rbc_share - a.rbc_share);
const centralOf = (summary) => summary.backends.find((backend) => backend.is_central) ?? null;
const sum = (values) => values.reduce((total, value) => total + value, 0);

export function tiles(summary) {
  const { requests, p99_ms: p99, slo_ms: slo } = summary;
  const top = byShare(summary.backends).find((backend) => backend.rbc_share > 0);
  const central = centralOf(summary);
  const over = p99 > slo;
  const verdict = slo === null ? "no SLO is set" : `${over ? "over" : "within"} the SLO of ${latency(slo)}`;
  const sampled = summary.sampled_one_in > 1 ? `, 1 in ${summary.sampled_one_in} counted` : "";
  return [
    requests
      ? tile("P99", latency(p99), verdict, slo === null ? "" : over ? "bad" : "good")
      : tile("P99", "–", "no requests lately"),
    tile("Blocked most by", top?.name ?? "–", top ? `${percent(top.rbc_share)} of the blocking count` : "no backend"),
    tile("P50", requests ? latency(summary.p50_ms) : "–", `over the last ${duration(summary.window_s)}`),
    tile("Requests a second", number(requests / summary.window_s), `${plural(requests, "request")}${sampled}`),
    tile("App servers", number(summary.controllers), `deciding every ${duration(summary.interval_s)}`),
    central && centralTile(central),
  ];
}

function centralTile({ hit_ratio: hitRatio, errors_per_s: errors }) {
  if (errors) return tile("Central cache", percent(hitRatio), `hit ratio; ${number(errors)} errors a second`, "bad");
  return tile("Central cache", percent(hitRatio), "hit ratio of local misses");
}

function tile(title, figure, note, tone = "") {
  const fit = figure.length > 12 ? "long name" : "clip";
  return h(
    "div",
    { class: "tile" },
    h("div", { class: "soft" }, title),
    h("div", { class: `figure ${fit} ${tone}`, title: figure }, breakable(figure)),
    h("div", { class: `small ${tone || "soft"}` }, note),
  );
}

export function notices({ summary, servers }) {
  const futile = summary.backends.filter((backend) => backend.futile_share >= 0.5);
  const central = centralOf(summary);
  // Where nearly everything hits, the central cache is rightly blamed for requests that are fast enough.
  const slow = summary.slo_ms !== null && summary.p99_ms > summary.slo_ms;
  return [
    central?.errors_per_s
      ? [["The central cache", " is failing operations. Reads that it does not answer go to the backends."]]
      : [],
    slow && central?.rbc_share > 0.5
      ? [["The central cache", " blocks most of the slow requests. Check its load and the network to it."]]
      : [],
    summary.backends.filter((backend) => backend.stale_servers).map(staleNotice),
    futile.map(({ name }) => [name, " blocks slow requests, but more memory does not help it. It needs capacity."]),
    summary.set_apart === null
      ? []
      : [[summary.set_apart, " would dominate the counts, so the other app servers get counts without it."]],
    servers.some((server) => server.observing)
      ? [["Observe mode", " is on: such controllers say what they would do, and resize nothing."]]
      : [],
  ].flat().map(([subject, rest]) => h("p", {}, h("strong", {}, subject), rest));
}

function staleNotice({ name, stale_servers: servers, stale_per_s: rate, past_ttl_s: past }) {
  const served = rate ? `: ${number(rate)} a second, on average ${duration(past)} past their TTL` : "";
  return [name, ` is slow, so its expired entries are served on ${plural(servers, "app server")}${served}.`];
}

let ranks = new Map();

// While somebody points at the table its rows keep their places, or a click could land on another backend.
export function backends({ summary, slow_requests: slow }, chosen, holdStill) {
  if (!summary.backends.length) return hint("No backend has been queried yet.");
  if (!holdStill) ranks = new Map(byShare(summary.backends).map(({ name }, rank) => [name, rank]));
  const rank = ({ name }) => ranks.get(name) ?? ranks.size;
  const figure = (text) => h("td", { class: "number" }, text);
  const opener = (name, text) => h("button", { "data-backend": name, "aria-pressed": name === chosen }, text);
  const rows = byShare(summary.backends).sort((a, b) => rank(a) - rank(b)).map((backend) => h(
    "tr",
    {},
    h("td", {}, label(backend.name)),
    h("td", { style: "width: 30%" }, meter(backend.rbc_share, colour(backend.name))),
    figure(percent(backend.hit_ratio)),
    figure(number(Math.round(backend.queries_per_s))),
    figure(backend.load_p99_ms ? latency(backend.load_p99_ms) : "–"),
    figure(backend.slow_requests ? opener(backend.name, `See ${backend.slow_requests}`) : "–"),
  ));
  const head = [
    ["Backend", "RBC share"].map((title) => h("th", {}, title)),
    ["Hit ratio", "Queries/s", "Load P99", "Slow requests"].map((title) => h("th", { class: "number" }, title)),
  ];
  const [low, high] = summary.band;
  return [
    h("div", { class: "scroll" }, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows))),
    hint(`RBC share is a backend's part of the blocked requests between P${low} and P${high}.`),
    centralOf(summary) && hint(
      "central is the central cache, and needs no partition. Its queries are local misses and its loads are round "
      + "trips. A backend's hit ratio includes its central hits.",
    ),
    slow[""] ? h("p", {}, opener("", `See ${plural(slow[""], "slow request")} that no backend blocked`)) : null,
  ];
}

function meter(share, fill) {
  return h(
    "div",
    { class: "meter" },
    h("div", { class: "track" }, share > 0 && h("div", { style: `width: ${share * 100}%; background: ${fill}` })),
    h("div", { class: "number" }, percent(share)),
  );
}

export function memory({ summary, fleet, servers }) {
  if (!servers.length) return hint("No controller has finished a round yet.");
  const rows = servers.map(({ server_id: id, policy, observing, partitions }) => [
    allocation(id, partitions, `${id}: policy ${policy}`),
    observing && allocation("↳ would be", partitions.map((p) => ({ ...p, limit_bytes: p.target_bytes })), id),
  ]);
  const unlisted = summary.controllers - servers.length;
  return [
    h("div", { class: "scroll" }, servers.length > 1 && allocation("All servers", fleet, "The whole fleet"), rows),
    h("div", { class: "legend" }, fleet.map((partition) => label(partition.name))),
    hint(`The pale part of a partition is unused.${unlisted > 0 ? ` Not listed: ${plural(unlisted, "server")}.` : ""}`),
  ];
}

function allocation(name, partitions, title) {
  const total = sum(partitions.map((partition) => partition.limit_bytes));
  const parts = partitions.map((p) => ({
    share: p.limit_bytes / (total || 1),
    text: size(p.limit_bytes),
    title: `${[...new Set([p.name, ...p.backends])].join(", ")}: ${size(p.used_bytes)} used of ${size(p.limit_bytes)}`,
    fill: usedFill(colour(p.name), Math.min(1, p.used_bytes / (p.limit_bytes || 1))),
  }));
  return stackRow(name, title, parts, size(total));
}

function usedFill(fill, used) {
  return `linear-gradient(90deg, ${fill} ${used * 100}%, color-mix(in srgb, ${fill} 40%, white) 0)`;
}

function stackRow(name, title, parts, after) {
  const segments = parts.filter((part) => part.share > 0).map(({ share, text, title, fill }) => h(
    "div",
    { class: "clip", title, style: `flex: ${share * 100} 0 0; background: ${fill}` },
    share >= MIN_LABELLED_SHARE && text,
  ));
  return h(
    "div",
    { class: "stack-row" },
    h("div", { class: "clip", title }, name),
    h("div", { class: "stack" }, segments),
    h("div", { class: "number soft" }, after),
  );
}

export function decisions(rows) {
  if (!rows.length) return hint("No controller has finished a round yet.");
  return rows.map((row) => {
    const where = row.servers > 1 ? plural(row.servers, "server") : row.first_server;
    const gainer = row.gainer === null ? "" : `, most to ${row.gainer}`;
    const moved = `${row.observing ? "Would move" : "Moved"} ${size(row.moved_bytes)} on ${where}${gainer}`;
    return h(
      "div",
      { class: "decision" },
      h("div", { class: "soft" }, row.age_s < 1 ? "now" : `${duration(row.age_s)} ago`),
      h("div", {}, row.reason, h("div", { class: "soft small" }, row.moved_bytes ? moved : `No change on ${where}`)),
    );
  });
}

export function splits(rows) {
  const groups = new Map();
  for (const row of rows) {
    const name = `${[row.caller, row.site].filter(Boolean).join(" at ")} → ${row.component}`;
    groups.set(name, [...(groups.get(name) ?? []), row]);
  }
  return [...groups].map(([name, replicas]) => {
    const parts = replicas.map(({ replica, share, delay_ms: delay }) => {
      const text = `${replica} · ${percent(share)}${delay ? ` · ${latency(delay)}` : ""}`;
      return { share, text, title: text, fill: colour(replica) };
    });
    return stackRow(name, name, parts, latency(sum(replicas.map((row) => row.share * row.delay_ms))));
  });
}
