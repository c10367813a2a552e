// One job or batch: its facts, what can be done to it, and what it has stored.

import { seriesPanel } from "./chart.js";
import { duration, el, fill, link, moment, progress, rate, say, size, state, table, text } from "./dom.js";
import { jobList, tally } from "./lists.js";
import { picturePanel } from "./picture.js";
import { ask } from "./service.js";

const TRY_COLUMNS = {
  Attempt: (attempt) => attempt.number,
  Worker: (attempt) => text(attempt.worker),
  Began: (attempt) => moment(attempt.began),
  Took: (attempt) => attempt.ended && duration(attempt.ended - attempt.began),
  Outcome: (attempt) => text(attempt.ended ? attempt.outcome : "running"),
};

function facts(job) {
  const all = {
    State: state(job.state),
    Progress: progress(job),
    Kind: job.kind,
    Jobs: job.counts && tally(job.counts),
    t: job.t !== undefined && `${job.t_done} of ${job.t}`,
    Rate: rate(job),
    ETA: job.state === "running" && duration(job.eta),
    Method: job.method && `${job.method} on ${job.device}`,
    Attempts: job.attempts,
    Size: size(job.bytes),
    Batch: job.batch && link(job.batch),
    Submitted: moment(job.submitted),
    Reason: job.reason,
  };
  const known = Object.entries(all).filter(([, value]) => value);
  return known.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value)));
}

function actions(id, path, refresh) {
  const notice = el("span", { role: "status", class: "grow" }), line = el("code", { class: "faint" });
  const attempt = (work) => async () => {
    say(notice, (await work().catch((error) => error.message)) ?? "");
    refresh();
  };
  const order = (action) => ask(`${path}/${action}`, {}, "POST");
  const button = (label, work, more = {}) => el("button", { onclick: attempt(work), ...more }, label);

  const dialog = el("dialog", { "aria-label": "Delete" });
  dialog.append(
    el("p", {}, `Delete ${id} and all that it has stored? This cannot be undone.`),
    el("div", { class: "bar" },
      el("button", { onclick: () => dialog.close() }, "Keep it"),
      button("Delete for good", async () => {
        dialog.close();
        await order("delete");
        location.replace("#/");
      }, { class: "danger" })),
  );
  const cancel = button("Cancel", () => order("cancel").then(() => "Asked to stop. What it has stored stays."));
  const retry = button("Retry", () => order("retry").then(() => "Queued again."));
  const remove = button("Delete", async () => dialog.showModal(), { class: "danger" });
  const download = button("Download", async () => el("a", { href: (await order("download")).url, download: "" }).click());
  // The clipboard's own interface exists only on https and localhost.
  const copy = button("Copy Python", async () => {
    getSelection().selectAllChildren(line);
    if (navigator.clipboard) await navigator.clipboard.writeText(line.textContent);
    return navigator.clipboard || document.execCommand("copy") ? "Copied." : "Selected: copy it with the keyboard.";
  });
  return {
    node: el("div", {}, el("div", { class: "bar" }, cancel, retry, remove, download, copy, notice), line, dialog),
    show(job) {
      const has = (...states) => states.some((name) => (job.counts ? job.counts[name] : job.state === name));
      cancel.disabled = !has("queued", "running");
      retry.disabled = !has("failed", "cancelled");
      remove.disabled = has("running");
      download.disabled = !job.bytes;
      say(line, job.python);
    },
  };
}

export function jobView(id, refresh) {
  const path = `jobs/${encodeURIComponent(id || "none")}`, members = id.startsWith("batch-") && jobList(refresh, id);
  const heading = el("h1"), summary = el("dl"), specification = el("pre", { tabindex: 0 });
  const tries = table(TRY_COLUMNS, "number", "None is on record.");
  const controls = actions(id, path, refresh), panels = members ? [] : [picturePanel(path), seriesPanel(path)];
  const node = el("div", { hidden: true },
    heading,
    el("section", {}, summary, controls.node),
    members ? members.node : el("div", { class: "columns" }, panels.map((panel) => panel.node)),
    el("div", { class: "columns" },
      el("section", {}, el("h2", {}, "Specification"), specification),
      !members && el("section", {}, el("h2", {}, "Attempts"), tries.node)),
  );
  return {
    node,
    async refresh() {
      const [job] = await Promise.all([ask(path), members && members.refresh()]);
      fill(heading, [el("span", {}, job.name, " "), el("span", { class: "faint" }, job.id)]);
      fill(summary, facts(job));
      say(specification, job.specification);
      tries.show(job.tries ?? []);
      [controls, ...panels].forEach((part) => part.show(job));
      node.hidden = false;
    },
  };
}
