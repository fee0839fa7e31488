// Fetches snapshots and shows them. Text from the receiver only ever goes into textContent.

import { byId, fill, mean, orDash, showVerdict } from "./elements.js";
import { drawColourScale, drawSpectrum, drawWaterfall, withPrefix } from "./plots.js";
import { showUsers } from "./users.js";

const POLL_MS = 100;
const RETRY_MS = 1000;
const HISTORY_SNAPSHOTS = 150;
// Rates, loads and error figures are taken over this many snapshots: about a second.
const RECENT_SNAPSHOTS = 10;
const LOSE_LOCK = { flowgraph: "ofdma-paper", receiver: "paper", snr_db: 30, cfo_subcarriers: 0.42 };

// The oldest first. Each has `clock`, in seconds, which runs on where the controls restart the link.
let history = [];
let shownControls = "";
let refusal = "";

function remember(snapshot) {
  const last = history.at(-1);
  if (last?.summary.flowgraph !== snapshot.summary.flowgraph || last.users.length !== snapshot.users.length) history = [];
  const continues = history.length > 0 && last.setup.controls?.serial === snapshot.setup.controls?.serial;
  snapshot.start = continues ? last.start : (history.at(-1)?.clock ?? 0);
  snapshot.clock = snapshot.start + snapshot.summary.seconds;
  history = [...history.slice(1 - HISTORY_SNAPSHOTS), snapshot];
}

function showSliderValues(redrawn) {
  byId("snr-value").textContent = `${byId("snr").value} dB`;
  byId("cfo-value").textContent = `±${byId("cfo").value} subcarrier${redrawn ? ", drawn each frame" : ""}`;
}

function showControls(controls) {
  byId("controls").hidden = !controls;
  if (!controls || JSON.stringify(controls) === shownControls) return;
  shownControls = JSON.stringify(controls);
  for (const name of ["flowgraph", "receiver"]) {
    byId(name).replaceChildren(...controls[`${name}s`].map((choice) => new Option(choice, choice)));
    byId(name).value = controls[name];
  }
  byId("snr").value = controls.snr_db ?? byId("snr").max;
  byId("cfo").value = controls.cfo_subcarriers;
  showSliderValues(controls.cfo_redrawn);
}

function showTerminals({ terminals }) {
  byId("terminals").hidden = !terminals;
  [...fill(byId("terminal-rows"), "terminal", terminals?.length ?? 0)].forEach(({ cells }, row) => {
    const terminal = terminals[row];
    const texts = [
      terminal.user,
      terminal.state,
      orDash(terminal.crystal_ppm, (ppm) => `${ppm.toFixed(2)} ppm`),
      orDash(terminal.timing_rms_samples, (samples) => `${samples.toFixed(3)} sample`),
      orDash(terminal.offset_rms_hz, (hz) => `${hz.toFixed(0)} Hz`),
      `${terminal.gain_db.toFixed(1)} dB`,
      `${terminal.retransmissions} of ${terminal.packets}`,
    ];
    texts.forEach((text, column) => (cells[column].textContent = text));
    showVerdict(cells[1], terminal.state, { tracking: true, lost: false }[terminal.state]);
  });
}

function showTrouble({ summary: { diagnosis }, headline }) {
  const lines = (diagnosis?.findings ?? []).map(({ evidence, advice }) => `Cause: ${evidence}. Remedy: ${advice}`);
  if (diagnosis && lines.length === 0) lines.push(`Cause unknown. Ruled out: ${diagnosis.ruled_out.join(", ") || "nothing"}`);
  if (diagnosis) lines.unshift(`Packets are lost at ${diagnosis.stage.replace("_", " ")}: ${headline}`);
  byId("trouble").textContent = refusal || lines.join("\n");
  byId("trouble").hidden = byId("trouble").textContent === "";
}

function showFrontEnd({ front_end }) {
  byId("front-end").hidden = front_end.length === 0;
  byId("front-end").textContent = `The front end ${front_end.join("; ")}`;
}

function showSpectrum({ summary, setup }) {
  const rows = history.map((snapshot) => snapshot.spectrum_db).filter(Boolean);
  if (rows.length === 0) return;
  const latest = rows.slice(-3);
  const levels = latest[0].map((_, bin) => mean(latest.map((row) => row[bin])));
  const recent = rows.slice(-30).flat().sort((a, b) => a - b);
  const top = recent[Math.floor(0.995 * recent.length)];
  const floor = Math.min(Math.max(recent[Math.floor(0.02 * recent.length)], top - 70), top - 15);
  const centre = summary.swap_iq ? -summary.offset_hz : summary.offset_hz;
  const band = [centre - setup.bandwidth_hz / 2, centre + setup.bandwidth_hz / 2];
  const tones = summary.interference.tones.map(({ frequency_hz }) => centre + (summary.swap_iq ? -frequency_hz : frequency_hz));
  const range = [5 * Math.floor(floor / 5) - 5, 5 * Math.ceil(top / 5) + 5];
  drawSpectrum(byId("spectrum"), levels, summary.sample_rate, range, band, tones);
  const colourRange = [Math.floor(floor) - 2, Math.ceil(top) + 3];
  drawWaterfall(byId("waterfall"), rows.slice(-100), 100, colourRange);
  drawColourScale(byId("colours"), colourRange);
}

function showLoad({ now, before, seconds }) {
  const cells = fill(byId("loads"), "load", now.cpu_seconds.length);
  now.cpu_seconds.forEach(([name, used], block) => {
    const share = (used - (before?.cpu_seconds[block][1] ?? 0)) / seconds;
    cells[3 * block].textContent = name;
    cells[3 * block + 1].value = share;
    cells[3 * block + 2].textContent = `${Math.round(100 * share)} %`;
  });
  const { samples, gaps, lost_samples } = now.summary;
  byId("speed").textContent = withPrefix((samples - (before?.summary.samples ?? 0)) / seconds, 2, "S/s");
  showVerdict(byId("gaps"), gaps, gaps === 0 ? null : false);
  byId("lost").textContent = withPrefix(lost_samples);
}

function show() {
  const now = history.at(-1);
  if (!now) return;
  const run = history.filter((snapshot) => snapshot.start === now.start);
  // A run that has ended is shown as a whole.
  const before = now.ended ? undefined : run.at(-1 - RECENT_SNAPSHOTS);
  const recent = now.ended ? run : run.slice(-RECENT_SNAPSHOTS);
  const period = { now, before, recent, history, seconds: now.summary.seconds - (before?.summary.seconds ?? 0) };
  const { flowgraph, receiver, known } = now.summary;
  document.title = `tutti: ${flowgraph}`;
  byId("link").textContent = `${flowgraph}, receiver ${receiver}`;
  byId("source").textContent = now.setup.source + (known === "nothing" ? "" : `; told the ${known === "everything" ? "whole truth" : known}`);
  showControls(now.setup.controls);
  showTrouble(now);
  showFrontEnd(now);
  showTerminals(now.summary);
  showSpectrum(now);
  showLoad(period);
  showUsers(period);
}

async function poll(seen) {
  let answer;
  try {
    answer = await (await fetch(`snapshots?after=${seen}`)).json();
  } catch {
    showVerdict(byId("state"), "tutti has stopped", false);
    // Whatever answers next is another run.
    return setTimeout(poll, RETRY_MS, 0);
  }
  setTimeout(poll, POLL_MS, answer.serial);
  if (seen === 0 || answer.serial < seen) history = [];
  answer.snapshots.forEach(remember);
  const ended = history.at(-1)?.ended;
  showVerdict(byId("state"), ended ? "ended" : "live", ended ? null : true);
  if (answer.snapshots.length > 0 && !document.hidden) show();
}

async function change(request) {
  const answer = await fetch("controls", { method: "POST", body: JSON.stringify(request) }).catch(() => null);
  refusal = answer && !answer.ok ? await answer.text() : "";
  // Puts a control that was refused back where it was.
  if (refusal) shownControls = "";
}

byId("flowgraph").onchange = ({ target }) => change({ flowgraph: target.value });
byId("receiver").onchange = ({ target }) => change({ receiver: target.value });
byId("snr").onchange = ({ target }) => change({ snr_db: target.valueAsNumber });
byId("cfo").onchange = ({ target }) => change({ cfo_subcarriers: target.valueAsNumber });
byId("snr").oninput = byId("cfo").oninput = () => showSliderValues(false);
byId("lose-lock").onclick = () => change(LOSE_LOCK);
window.onresize = document.onvisibilitychange = show;
poll(0);
