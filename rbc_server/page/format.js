// How figures and names are shown.

import { h } from "./dom.js";

// All light enough to carry dark text.
const PALETTE = [
  "#5b9bd5", "#f0a23b", "#5fbf7f", "#e8746b", "#b08ad8", "#4cc3c7", "#e58bbf", "#c9c04a", "#b9906f", "#93a1b0",
  "#a9cbee", "#f8cf95", "#abdfb8", "#f5b5ae", "#d6c1ee", "#a3e2e4", "#f3c3de", "#e3de98", "#dcc4af", "#c7cfd8",
];
const colours = new Map();
const significant = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const number = (value) => significant.format(value);
export const percent = (share) => (share === null ? "–" : `${Math.round(share * 100)}%`);
export const latency = (ms) => (ms >= 1000 ? `${number(ms / 1000)} s` : `${number(ms)} ms`);
export const plural = (count, noun, nouns = `${noun}s`) => `${count.toLocaleString("en")} ${count === 1 ? noun : nouns}`;
export const duration = (s) => (s < 60 ? `${number(s < 1 ? s : Math.round(s))} s` : `${Math.round(s / 60)} min`);
export const hint = (text) => h("p", { class: "soft small" }, text);

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${number(bytes / 1024 ** power)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
}

// A name keeps its colour for as long as the page is open.
export function colour(name) {
  if (!colours.has(name)) colours.set(name, PALETTE[colours.size % PALETTE.length]);
  return colours.get(name);
}

export function label(name) {
  return h("div", { class: "name", title: name }, h("span", { class: "swatch", style: `background: ${colour(name)}` }), breakable(name));
}

// A discovered name is best broken between its parts.
export function breakable(name) {
  return h("span", {}, ...name.split(/(?<=[/+])/).flatMap((part) => [part, h("wbr", {})]));
}
