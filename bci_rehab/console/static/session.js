// The running session.
import { $, element, setText } from "./common.js";

const SPAN_MS = 30000;
const history = [];
const STATES = {
  waiting: "About to begin.",
  paused: "Paused. Stimulation is off. Press Resume to go on.",
  between_runs: "Break between runs. Resume cuts it short.",
  finished: "The trials are over. Working out the result…",
  ready: "Ready for the next test burst.",
  burst: "A test burst is on its way.",
};
let logged = "";
let ended = false;

function describe({ running, status, error, result }) {
  if (error) return [error, "bad"];
  if (result?.verdict) return [result.verdict, result.good ? "good" : "warn"];
  if (result?.status === "interrupted") return [`The session was interrupted, and is saved. ${result.reason}`, "bad"];
  if (result) return ["The session is over, and saved.", "good"];
  if (status.fault) return [`Paused. ${status.fault} Press Resume when that is put right.`, "bad"];
  if (status.state === "running") return [`${status.condition === "rest" ? "Rest" : "Task"} trial: ${status.phase}`, ""];
  return [STATES[status.state] ?? (running ? "Starting…" : ""), status.state === "paused" ? "warn" : ""];
}

function drawScore(status) {
  const now = performance.now();
  history.push({ at: now, ...status });
  while (history[0].at < now - SPAN_MS) history.shift();
  const pen = $("score").getContext("2d");
  const { width, height } = pen.canvas;
  const x = (at) => width - ((now - at) / SPAN_MS) * (width - 60);
  const y = (score) => 15 + (1 - score) * (height - 30);
  const line = (points, strokeStyle, lineWidth, dash = []) => {
    Object.assign(pen, { strokeStyle, lineWidth }).setLineDash(dash);
    pen.beginPath();
    points.forEach(([px, py], i) => py !== null && (points[i - 1]?.[1] == null ? pen.moveTo(px, py) : pen.lineTo(px, py)));
    pen.stroke();
  };
  const trace = (key) => history.map((past) => [x(past.at), past[key] == null ? null : y(past[key])]);
  pen.clearRect(0, 0, width, height);
  pen.font = "26px sans-serif";
  for (const level of [0, 0.5, 1]) {
    pen.fillText(level, 4, y(level) + 9);
    line([[60, y(level)], [width, y(level)]], "#e3e8ed", 2);
  }
  for (const past of history.filter((one) => one.stimulating)) line([[x(past.at), y(0)], [x(past.at), y(1)]], "#e69f00", 3);
  line([[60, y(status.threshold)], [width, y(status.threshold)]], "#1b232c", 3, [14, 10]);
  line(trace("score"), "#76818d", 2);
  line(trace("evidence"), "#005f96", 8);
}

function showTrials(status) {
  const decoded = status.threshold !== undefined;
  const outOf = (count, total) => `${count} of ${total}`;
  document.querySelectorAll("[data-needs]").forEach((node) => (node.hidden = !decoded));
  $("concealed").hidden = !status.concealed;
  if (status.trial) {
    setText($("position"), outOf(status.trial, status.trials));
    setText($("run"), String(status.run));
  }
  if ($("stimulations")) setText($("stimulations"), String(status.stimulations ?? 0));
  if (decoded) {
    setText($("hits"), outOf(status.hits, status.task_trials));
    setText($("false"), outOf(status.false_activations, status.rest_trials));
    setText($("threshold"), status.threshold.toFixed(2));
    drawScore(status);
  }
  for (const [side, dose] of Object.entries(status.doses ?? {})) {
    const form = $(`dose-${side}`);
    form.hidden = false;
    setText(form.querySelector("span"), `${dose.current_ma} mA (cap ${dose.cap_ma})`);
  }
}

addEventListener("live", ({ detail: live }) => {
  if (!live.status) return;
  const [text, tone] = describe(live);
  setText($("state"), text);
  $("state").className = `state ${tone}`;
  $("after").hidden = live.running;
  Object.assign($("report"), { hidden: !live.report, href: live.report ?? "" });
  if (live.kind === "current") setText($("current_ma"), String(live.status.current_ma ?? 0));
  else if (!ended) showTrials({ ...live.status, ...live.result });
  ended = !live.running;
  if (ended) $("controls").querySelectorAll("button, input").forEach((control) => (control.disabled = true));
  if (logged !== (logged = live.log.join("\n"))) {
    const routine = (line) => /^(Trial|Run|Using|Paradigm) /.test(line);
    $("log").replaceChildren(...live.log.toReversed().map((line) => element("li", line, routine(line) ? "routine" : "")));
  }
});
