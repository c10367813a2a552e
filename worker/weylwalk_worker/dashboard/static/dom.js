// Building the page. Strings only ever become text nodes, so nothing that a user typed can become markup.

const SVG = new Set(["svg", "path", "line", "text"]);

export function el(tag, properties = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat().filter((child) => child !== null && child !== undefined && child !== false));
  return node;
}

// Only what differs is replaced, so that the focus and a selection survive a refresh.
export function fill(parent, children) {
  const old = [...parent.childNodes];
  children.forEach((child, n) => {
    if (!old[n]) parent.append(child);
    else if (!old[n].isEqualNode(child)) old[n].replaceWith(child);
  });
  old.slice(children.length).forEach((child) => child.remove());
}

export function say(node, words) {
  fill(node, words ? [document.createTextNode(words)] : []);
}

// `columns` maps each heading to what makes its cell. A row keeps its element for as long as its key is there.
export function table(columns, key, emptyWords) {
  const body = el("tbody"), empty = el("p", { class: "faint", hidden: true }, emptyWords);
  const headings = Object.keys(columns).map((name) => el("th", { scope: "col" }, name));
  let known = new Map();
  return {
    node: el("div", {}, el("table", {}, el("thead", {}, el("tr", {}, headings)), body), empty),
    show(rows) {
      const kept = new Map(rows.map((row) => [row[key], known.get(row[key]) ?? el("tr")]));
      known.forEach((line, name) => kept.has(name) || line.remove());
      rows.forEach((row, n) => {
        const line = kept.get(row[key]);
        fill(line, Object.values(columns).map((cell) => el("td", {}, cell(row))));
        if (body.children[n] !== line) body.insertBefore(line, body.children[n] ?? null);
      });
      known = kept;
      empty.hidden = rows.length > 0;
    },
  };
}

export function options(select, names) {
  fill(select, names.map((name) => el("option", {}, name)));
}

export const text = (words) => el("span", { class: "text" }, words);
export const state = (name) => el("span", { class: `state ${name}` }, name);
export const link = (id) => el("a", { class: "id", href: `#/job/${id}` }, id);
export const figure = (value) => String(Number(value.toPrecision(3)));
export const rate = (job) => (job.rate && job.state === "running" ? `${figure(job.rate)} steps/s` : "");
export const moment = (seconds) => (seconds ? new Date(1000 * seconds).toLocaleString() : "");

export function progress(job) {
  const percent = `${Math.floor(100 * job.progress)}%`;
  return [el("progress", { value: job.progress, "aria-label": "progress" }), percent];
}

export function size(bytes) {
  const power = Math.min(5, Math.max(0, Math.floor(Math.log10(bytes * 1.0005) / 3)));
  return bytes ? `${figure(bytes / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB", "PB"][power]}` : "";
}

export function duration(seconds) {
  if (seconds === null || seconds === undefined) return "";
  const [unit, length] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, n]) => seconds >= 2 * n) ?? ["s", 1];
  return `${(seconds / length).toFixed(seconds < 10 * length ? 1 : 0)} ${unit}`;
}
