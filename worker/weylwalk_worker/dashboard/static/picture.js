// The picture of a snapshot, with a slider over time. It follows the latest until the slider is moved back.

import { el, options, say } from "./dom.js";
import { ask, oneAtATime } from "./service.js";

export function picturePanel(path) {
  let job = null, shown = "";
  const image = el("img", { hidden: true }), notice = el("p", { class: "notice faint" }), time = el("output");

  const load = oneAtATime(async () => {
    const query = { t: job.times[slider.value], kind: kind.value, log: Number(log.checked) };
    const wanted = JSON.stringify([query, job.drawn]);
    if (wanted === shown) return;
    image.ariaBusy = true;
    say(notice, image.hidden ? "Drawing…" : "");
    try {
      const url = URL.createObjectURL(await ask(`${path}/picture`, query));
      URL.revokeObjectURL(image.src);
      Object.assign(image, { src: url, alt: `${query.kind} at t = ${query.t}`, hidden: false });
      say(notice, "");
      shown = wanted;
    } catch (error) {
      image.hidden = true;
      say(notice, error.message);
      shown = error.status === 400 ? wanted : "";
    }
    image.ariaBusy = false;
  });

  function choose() {
    say(time, (slider.ariaValueText = `t = ${job.times[slider.value]}`));
    load();
  }

  const slider = el("input", { type: "range", max: 0, class: "grow", "aria-label": "Time", oninput: choose });
  const kind = el("select", { "aria-label": "Kind of picture", onchange: choose });
  const log = el("input", { type: "checkbox", onchange: choose });
  const controls = el("div", { class: "bar" }, kind, el("label", {}, log, " log"), slider, time);
  return {
    node: el("section", {}, el("h2", {}, "Snapshot"), controls, notice, image),
    show(latest) {
      job = latest;
      controls.hidden = !job.pictures.length;
      if (controls.hidden) return say(notice, job.times.length ? "It cannot be drawn here." : "None is stored.");
      const following = slider.value === slider.max;
      slider.max = job.times.length - 1;
      slider.disabled = job.times.length === 1;
      if (following) slider.value = slider.max;
      options(kind, job.pictures);
      choose();
    },
  };
}
