// The set-up page: the head map, the traces, and keeping the choices.
import { $, element, pause, post, setText, showError, valuesOf } from "./common.js";

const form = $("setup");
const shown = {};

function changed(key, value) {
  const text = JSON.stringify(value);
  return shown[key] !== text && (shown[key] = text);
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function drawHead(electrodes) {
  const placed = electrodes.every((electrode) => electrode.at);
  const across = Math.ceil(Math.sqrt(electrodes.length));
  const r = electrodes.length > 40 ? 7 : 11;
  const nodes = placed ? [
    shape("circle", { r: 100, class: "outline" }),
    shape("path", { d: "M-10 -99 L0 -113 L10 -99", class: "outline" }),
    shape("text", { x: -105, y: -95, "font-size": 11 }, "Left"),
    shape("text", { x: 103, y: -95, "font-size": 11 }, "Right"),
  ] : [];
  electrodes.forEach(({ name, at, problem }, index) => {
    const grid = [((index % across) + 0.5) / across, (Math.floor(index / across) + 0.5) / across];
    const [x, y] = placed ? [100 * at[0], -100 * at[1]] : grid.map((share) => 220 * share - 110);
    nodes.push(problem
      ? shape("rect", { x: x - r, y: y - r, width: 2 * r, height: 2 * r, class: "poor" })
      : shape("circle", { cx: x, cy: y, r, class: "fine" }));
    nodes.push(shape("text", { x, y, "font-size": 0.72 * r }, problem ? `${name}!` : name));
  });
  $("head").replaceChildren(...nodes);
}

function drawTraces(traces) {
  const pen = $("traces").getContext("2d");
  const { width, height } = pen.canvas;
  const lane = height / Object.keys(traces).length;
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: "24px sans-serif", strokeStyle: "#005f96", lineWidth: 1.5 });
  Object.entries(traces).forEach(([name, values], row) => {
    const middle = (row + 0.5) * lane;
    pen.fillText(name, 0, middle + 8);
    pen.beginPath();
    values.forEach((uv, i) => pen.lineTo(70 + (i * (width - 70)) / values.length, middle - (Math.max(-100, Math.min(100, uv)) * lane) / 100));
    pen.stroke();
  });
}

function listStreams(streams) {
  setText($("streams"), `Streams found: ${streams.map((stream) => stream.name).join(", ") || "none"}.`);
  for (const { name, kind } of streams) {
    const select = form.elements[kind];
    if (select && ![...select.options].some((option) => option.value === name)) select.add(new Option(name, name));
  }
}

async function watch() {
  for (;;) {
    const seen = await post(`${form.dataset.patient}/preview`).catch((error) => ({ problem: error.message }));
    const { electrodes = [], optodes = [], traces = {}, advice = [], problem } = seen;
    if (seen.streams) listStreams(seen.streams);
    if ((problem || seen.electrodes) && changed("advice", [problem, advice])) {
      const lines = problem ? [element("p", problem, "bad")] : advice.map((text) => element("p", text, "warn"));
      $("advice").replaceChildren(...(lines.length ? lines : [element("p", "The signal looks good.", "good")]));
    }
    if (changed("head", electrodes)) drawHead(electrodes);
    if (changed("optodes", optodes)) {
      const chips = optodes.map(({ name, problem }) => element("span", name, problem ? "warn" : "good"));
      $("optodes").replaceChildren(...(chips.length ? ["fNIRS pairs: ", ...chips] : []));
    }
    drawTraces(traces);
    await pause(250);
  }
}

form.addEventListener("change", async ({ target }) => {
  if (["screened", "override", "side"].includes(target.name)) return;
  showError(form, ""); // not after the reply, which may come after a button's refusal
  try {
    await post(`${form.dataset.patient}/choices`, valuesOf(form));
    if (["paradigm", "stimulator"].includes(target.name)) {
      sessionStorage.focus = target.name;
      location.reload();
    }
  } catch (error) {
    showError(form, error.message);
  }
});

form.elements[sessionStorage.focus]?.focus();
sessionStorage.removeItem("focus");
form.elements.screened && (form.elements.screened.checked = false); // browsers restore it on reload
watch();
