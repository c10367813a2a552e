// The address chooses a view, which is refreshed for as long as the tab is visible.
// A view is {node, refresh}, and is given a function that refreshes it at once.

import { el, say } from "./dom.js";
import { jobView } from "./job.js";
import { jobsView, workersView } from "./lists.js";
import { oneAtATime, takeToken } from "./service.js";

const REFRESH_MS = 1000;
const main = document.querySelector("main"), trouble = document.querySelector("#trouble");
let view = null, timer = null;

function show(next) {
  view = next;
  main.replaceChildren(view.node);
}

function message(title, ...words) {
  return { node: el("section", {}, el("h1", {}, title), el("p", {}, words)), refresh() {} };
}

const refresh = oneAtATime(async () => {
  const asked = view, started = performance.now();
  clearTimeout(timer);
  try {
    await asked.refresh();
    say(trouble, "");
  } catch (error) {
    if (asked !== view) return;
    if (error.status === 401) {
      show(message("This page needs the service's token", "Open it with ", el("code", {}, "weylwalk dashboard"), "."));
    } else if (error.status === 400) {
      show(message("There is nothing here", error.message));
    } else {
      say(trouble, `What you see is out of date: ${error.message}. Trying again.`);
    }
  }
  if (!document.hidden) timer = setTimeout(refresh, Math.max(REFRESH_MS, 4 * (performance.now() - started)));
});

function route() {
  takeToken();
  const [, page, id] = location.hash.split("?")[0].split("/");
  show(page === "workers" ? workersView() : page === "job" ? jobView(id ?? "", refresh) : jobsView(refresh));
  const [jobs, workers] = document.querySelectorAll("nav a");
  [jobs.ariaCurrent, workers.ariaCurrent] = page === "workers" ? [null, "page"] : ["page", null];
  refresh();
}

addEventListener("hashchange", () => {
  route();
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
});
document.addEventListener("visibilitychange", refresh);
route();
