// What every page does: STOP, the live connection, forms and long work.
// Text from the server is only ever set with textContent.

export const $ = (id) => document.getElementById(id);
export const pause = (ms) => new Promise((wake) => setTimeout(wake, ms));

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export async function post(url, body = {}) {
  const options = body instanceof File
    ? { body }
    : { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  const response = await fetch(url, { method: "POST", ...options }).catch(() => null);
  if (!response) throw new Error("The console's program does not answer. Start it again.");
  if (response.status === 403) throw new Error(await response.text());
  const reply = await response.json().catch(() => ({ error: "Something went wrong. Reload the page." }));
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

export function valuesOf(form) {
  const fields = [...form.elements].filter((field) => field.name && field.tagName !== "BUTTON");
  return Object.fromEntries(fields.map((f) => [f.name, f.type === "checkbox" ? f.checked : f.value]));
}

export function showError(form, text) {
  let box = form.querySelector(".error");
  if (!box) {
    box = form.appendChild(element("p", "", "bad error"));
    box.role = "alert";
  }
  Object.assign(box, { textContent: text, hidden: !text });
  if (text) box.scrollIntoView({ block: "nearest" });
}

document.addEventListener("submit", async (event) => {
  event.preventDefault();
  const form = event.target;
  if (form.dataset.confirm && !confirm(form.dataset.confirm)) return;
  const values = valuesOf(form);
  if (event.submitter?.name) values[event.submitter.name] = event.submitter.value;
  try {
    const reply = await post(form.dataset.post, form.querySelector("[type=file]")?.files[0] ?? values);
    showError(form, "");
    if (reply.done) sessionStorage.done = reply.done;
    if (reply.stay) form.reset();
    else if (reply.go) location.assign(reply.go);
    else location.reload();
  } catch (error) {
    showError(form, error.message);
  }
});

const stop = () => post("/command", { command: "stop" }).catch(() => ($("lost").hidden = false));
$("stop").addEventListener("pointerdown", stop);
$("stop").addEventListener("click", (event) => event.detail === 0 && stop());
addEventListener("keydown", (event) => event.key === "Escape" && !event.repeat && stop(), true);

async function stayConnected() {
  for (;;) {
    const live = await post("/live").catch(() => null);
    $("lost").hidden = live !== null;
    const on = Boolean(live?.running && live.status.stimulating);
    const unsure = live === null || /MAY STILL BE ON/.test(live.status?.fault);
    setText($("stimulator"), unsure ? "CHECK THE STIMULATOR" : on ? "STIMULATING" : "Stimulation is off");
    $("stimulator").classList.toggle("on", on || unsure);
    $("running").hidden = !live?.running || location.pathname === "/session";
    if (live?.running) setText($("running"), `Back to the running session of ${live.patient}`);
    if (live) dispatchEvent(new CustomEvent("live", { detail: live }));
    await pause(live?.running ? 150 : 700);
  }
}

async function followWork(box) {
  for (;;) {
    const work = await (await fetch(`/work?key=${encodeURIComponent(box.dataset.work)}`)).json();
    if (!work.left) return location.reload();
    if (work.progress) box.querySelector("progress").value = work.progress;
    setText(box.querySelector("span"), work.held ? "It waits until the running session is over." : `${work.left} to go.`);
    await pause(700);
  }
}

// A report is shown inside this page, not in a frame, so that STOP and its key keep working.
async function showReport(box) {
  const html = await (await fetch(box.dataset.report)).text();
  const [, css, body] = html.match(/<style>(.*?)<\/style>.*?<body>(.*)<\/body>/s);
  const root = box.attachShadow({ mode: "open" });
  root.adoptedStyleSheets = [await new CSSStyleSheet().replace(css)];
  root.append(...new DOMParser().parseFromString(body, "text/html").body.childNodes);
}

document.querySelector("main").hidden = false;
if (location.search.includes("token=")) history.replaceState(null, "", location.pathname);
Object.assign($("done"), { textContent: sessionStorage.done ?? "", hidden: !sessionStorage.done });
sessionStorage.removeItem("done");
document.querySelectorAll("[data-work]").forEach(followWork);
document.querySelectorAll("[data-report]").forEach(showReport);
document.querySelectorAll("[data-print]").forEach((button) => button.addEventListener("click", () => print()));
$("find")?.addEventListener("input", ({ target }) => {
  for (const row of $("patients").tBodies[0].rows) {
    row.hidden = !(row.cells[0].textContent + row.cells[1].textContent).toLowerCase().includes(target.value.toLowerCase());
  }
});
stayConnected();
