// A card for each user; in a crowd, a tile for each and a card for the one that is chosen.

import { byId, fill, mean, orDash, showVerdict } from "./elements.js";
import { drawConstellation, drawResponse, drawTrack, withPrefix } from "./plots.js";

const MAX_CARDS = 8;
const TRACK_SECONDS = 10;
// A tracker is out of lock when its RMS error is above this many subcarriers.
const LOCK_SUBCARRIERS = 0.05;
// The share of packets that the diagnosis, too, asks of a healthy link.
const HEALTHY_SHARE = 0.8;
const COLOURS = ["#5cc8ff", "#ffb454", "#7ee0a3", "#ee8fd3", "#b9a4ff", "#f2e272", "#63dcd4", "#ff9a85"];

let chosenUser = 0;

// What `user` did in the period.
function measure(user, { now, before, recent }) {
  const gained = (field) => now.summary.users[user][field] - (before?.summary.users[user][field] ?? 0);
  const traces = recent.map((snapshot) => snapshot.users[user]);
  const offsets = traces.flatMap((trace) => trace.cfo_hz);
  return {
    colour: COLOURS[user % COLOURS.length],
    traces,
    intact: gained("frames_ok"),
    damaged: gained("frames_bad"),
    lost: Math.max(gained("frames_bad"), gained("frames_lost")),
    ber: gained("bit_errors") / gained("bits"),
    snrDb: mean(traces.flatMap((trace) => trace.snr_db ?? [])),
    cfoHz: mean(offsets.map(([found]) => found)),
    errorHz: Math.sqrt(mean(offsets.map(([found, truth]) => (found - (truth ?? NaN)) ** 2))),
  };
}

// A text, and whether it is good news. Only packets that arrive are.
function verdict({ intact, damaged, lost, errorHz }, { subcarrier_hz }) {
  if (intact + damaged === 0) return ["not heard", null];
  if (errorHz > LOCK_SUBCARRIERS * subcarrier_hz) return ["out of lock", false];
  if (intact === 0) return ["not decoding", false];
  if (intact < HEALTHY_SHARE * (intact + lost)) return ["losing packets", false];
  return ["decoding", true];
}

// What a tile shows, and a card too.
function showBrief(element, user, measured, { now }) {
  const part = (name) => element.querySelector(`.${name}`);
  const { colour, traces, intact, damaged, snrDb } = measured;
  part("name").textContent = `User ${user}`;
  part("name").style.color = colour;
  showVerdict(part("verdict"), ...verdict(measured, now.setup));
  part("snr").textContent = orDash(snrDb, (db) => `${db.toFixed(1)} dB`);
  part("bad").textContent = orDash(damaged / (intact + damaged), (share) => `${(100 * share).toFixed(1)} %`);
  const clouds = traces.map((trace) => trace.constellation).filter((parts) => parts.length > 0);
  drawConstellation(part("constellation"), clouds.slice(-3).flat(), colour);
}

function showCard(card, user, period) {
  const part = (name) => card.querySelector(`.${name}`);
  const { now, history, seconds } = period;
  const measured = measure(user, period);
  const { colour, traces, intact, ber, cfoHz, errorHz } = measured;
  showBrief(card, user, measured, period);
  part("rate").textContent = `${Math.round(intact / seconds)} /s`;
  part("ber").textContent = orDash(ber, () => (ber ? ber.toExponential(1) : "0"));
  const error = Number.isFinite(errorHz) ? ` ± ${withPrefix(errorHz, 2, "Hz")}; truth in white` : "";
  part("cfo").textContent = orDash(cfoHz, (hz) => withPrefix(Math.round(hz), 3, "Hz") + error);
  part("payload").textContent = history.findLast((snapshot) => snapshot.users[user].payload)?.users[user].payload ?? "";

  const response = traces.findLast((trace) => trace.response.length > 0)?.response ?? [];
  drawResponse(part("response"), response, now.setup.link_rate, colour);
  const track = history
    .filter((snapshot) => snapshot.clock > now.clock - TRACK_SECONDS)
    .flatMap((snapshot) => snapshot.users[user].cfo_hz.map((pair) => [snapshot.clock - now.clock, ...pair]));
  drawTrack(part("track"), track, TRACK_SECONDS, now.setup.subcarrier_hz / 10, colour);
}

export function showUsers(period) {
  const users = [...period.now.users.keys()];
  const isCrowd = users.length > MAX_CARDS;
  if (chosenUser >= users.length) chosenUser = 0;
  byId("crowd").hidden = !isCrowd;
  [...fill(byId("tiles"), "tile", isCrowd ? users.length : 0)].forEach((tile, user) => {
    showBrief(tile, user, measure(user, period), period);
    tile.setAttribute("aria-pressed", user === chosenUser);
    tile.onclick = () => {
      chosenUser = user;
      showUsers(period);
    };
  });
  const decoding = byId("tiles").querySelectorAll(".good").length;
  byId("crowd-count").textContent = `${decoding} of ${users.length} users decoding`;
  const carded = isCrowd ? [chosenUser] : users;
  [...fill(byId("users"), "user", carded.length)].forEach((card, place) => showCard(card, carded[place], period));
}
