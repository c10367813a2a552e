// The tables of jobs and of workers.

import { duration, el, link, progress, rate, say, size, state, table, text } from "./dom.js";
import { ask } from "./service.js";

const STATES = ["running", "queued", "failed", "cancelled", "done"];

export function tally(counts) {
  return STATES.filter((name) => counts[name]).map((name) => `${counts[name]} ${name}`).join(", ");
}

function title(job) {
  const parameters = Object.entries(job.parameters ?? {}).map(([name, value]) => `${name} = ${JSON.stringify(value)}`);
  return text(parameters.join(", ").slice(0, 200) || job.name);
}

function note(job) {
  const running = job.state === "running" && job.worker ? `on ${job.worker}` : "";
  return text([job.counts && tally(job.counts), job.reason || running].filter(Boolean).join("; "));
}

const JOB_COLUMNS = {
  Job: (job) => link(job.id),
  Name: title,
  Kind: (job) => job.kind,
  State: (job) => state(job.state),
  Progress: progress,
  Rate: rate,
  ETA: (job) => (job.state === "running" ? duration(job.eta) : ""),
  Size: (job) => size(job.bytes),
  Note: note,
};

// The filters stand in the address, so that going back finds them again.
export function jobList(refresh, batch = "") {
  const kept = new URLSearchParams(location.hash.split("?")[1]);
  let page = Math.max(1, Math.floor(kept.get("page")) || 1), pages = page;
  const turnTo = (wanted) => {
    page = Math.max(1, Math.min(pages, wanted));
    refresh();
  };
  const states = STATES.map((name) => el("option", { selected: name === kept.get("state") }, name));
  const chosen = el("select", { onchange: () => turnTo(1) }, el("option", { value: "" }, "any"), states);
  const name = el("input", { type: "search", value: kept.get("name") ?? "", oninput: () => turnTo(1) });
  const previous = el("button", { onclick: () => turnTo(page - 1) }, "Previous");
  const next = el("button", { onclick: () => turnTo(page + 1) }, "Next");
  const counts = el("span", { class: "faint grow" }), place = el("span", { class: "faint" });
  const rows = table(JOB_COLUMNS, "id", "There are no such jobs.");
  const filters = [el("label", {}, "State ", chosen), el("label", {}, "Name or id ", name)];
  const node = el("section", {}, el("div", { class: "bar" }, filters, counts, place, previous, next), rows.node);
  return {
    node,
    async refresh() {
      const query = { state: chosen.value, name: name.value, page };
      const found = await ask("jobs", { ...query, batch });
      if (!node.isConnected || page !== query.page) return;
      ({ page, pages } = found);
      const address = `${location.hash.split("?")[0] || "#/"}?${new URLSearchParams({ ...query, page })}`;
      if (address !== location.hash) history.replaceState(null, "", address);
      rows.show(found.rows);
      say(counts, tally(found.counts));
      say(place, `Page ${page} of ${pages}`);
      [previous.ariaDisabled, next.ariaDisabled] = [page === 1, page === pages];
    },
  };
}

export function jobsView(refresh) {
  const list = jobList(refresh);
  return { node: el("div", {}, el("h1", {}, "Jobs"), list.node), refresh: list.refresh };
}

const WORKER_COLUMNS = {
  Worker: (worker) => text(worker.name),
  State: (worker) => state(worker.state),
  Device: (worker) => text(worker.gpu || (worker.threads && `CPU, ${worker.threads} thread${worker.threads > 1 ? "s" : ""}`)),
  "Free memory": (worker) => size(worker.memory) + (worker.gpu ? `, and ${size(worker.gpu_memory)} on the GPU` : ""),
  Version: (worker) => text(worker.version),
  Running: (worker) => (worker.job ? [link(worker.job), text(worker.job_name)] : ""),
  "Last seen": (worker) => (duration(worker.silent_for) && `${duration(worker.silent_for)} ago`),
};

export function workersView() {
  const rows = table(WORKER_COLUMNS, "name", "No worker is connected.");
  return {
    node: el("div", {}, el("h1", {}, "Workers"), el("section", {}, rows.node)),
    refresh: async () => rows.show(await ask("workers")),
  };
}
