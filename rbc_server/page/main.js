// Poll the server and keep the page up to date.

import { chart } from "./chart.js";
import { h, show } from "./dom.js";
import { colour, hint } from "./format.js";
import * as panels from "./panels.js";
import { waterfalls } from "./waterfalls.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;

const element = (id) => document.getElementById(id);
let appName = new URLSearchParams(location.search).get("app") ?? "";
// The backend whose slow requests are open: "" for those that no backend blocked, null for none.
let chosen = null;

function url(path, query) {
  // Not the document's own URL, which may hold a password, and `fetch` refuses those.
  return new URL(`${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
}

async function get(path, query) {
  const response = await fetch(url(path, query), { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${response.status} ${response.statusText}`);
  return response.json();
}

function draw({ apps, app }) {
  appName = app?.summary.app ?? appName;
  const names = appName && !apps.includes(appName) ? [appName, ...apps] : apps;
  show("apps", names.map((name) => h("option", { value: name }, name)));
  if (element("apps").value !== appName) element("apps").value = appName;
  element("chooser").hidden = !apps.length;
  element("waiting").hidden = app !== null;
  element("live").hidden = app === null;
  document.title = appName ? `${appName} · RobinHood` : "RobinHood";
  if (app === null) {
    show("waiting-title", appName ? `No controller of ${appName} reports here` : "No controller reports here yet");
    return;
  }
  // Colours go by first use, and alphabetical order gives the same ones at each visit.
  for (const backend of app.summary.backends) colour(backend.name);
  show("tiles", panels.tiles(app.summary));
  show("notices", panels.notices(app));
  show("chart", chart(app.history, app.summary.slo_ms, element("chart").clientWidth));
  show("backends", panels.backends(app, chosen, element("backends").matches(":hover")));
  show("memory", panels.memory(app));
  show("decisions", panels.decisions(app.decisions));
  show("splits", panels.splits(app.splits));
  element("routing").hidden = !app.splits.length;
}

function showLink(problem) {
  document.body.classList.toggle("stale", problem !== null);
  element("link").className = problem === null ? "good" : "bad";
  show("link", problem === null ? "Live" : `No answer from the server (${problem}). Trying again`);
}

async function refresh() {
  const asked = appName;
  let state;
  try {
    state = await get("page/state.json", { app: asked });
  } catch (error) {
    showLink(error.message);
    return;
  }
  showLink(null);
  if (asked === appName) draw(state);
}

// The waterfalls are loaded only on request, so that they hold still while somebody reads them.
async function openSlowRequests(backend) {
  chosen = backend;
  element("slow").hidden = backend === null;
  refresh();
  if (backend === null) return;
  const query = { app: appName, backend };
  show("slow-title", `Slow requests that ${backend || "no backend"} blocked`);
  element("slow-save").href = url("slow-requests.otlp.json", query);
  const content = await get("page/slow-requests.json", query).then(waterfalls, (error) => hint(error.message));
  if (chosen !== backend) return;
  show("waterfalls", content);
  element("slow").scrollIntoView({ block: "nearest" });
}

element("apps").addEventListener("change", (event) => {
  appName = event.target.value;
  history.replaceState(null, "", `?${new URLSearchParams({ app: appName })}`);
  openSlowRequests(null);
});
element("backends").addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (button) openSlowRequests(button.dataset.backend);
});
element("slow-refresh").addEventListener("click", () => openSlowRequests(chosen));
element("slow-close").addEventListener("click", () => openSlowRequests(null));

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

poll();
