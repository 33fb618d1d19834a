// Sound, settings and keys.
const audio = new Audio();
const state = { transpose: song.transpose, capo: song.capo, speed: 100, loop: null, shown: null };
const shift = () => state.transpose - state.capo;
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
// A browser rounds the time that it is given, which must not land in the chord before.
const now = () => audio.currentTime + 1e-3;

function loadSound() {
  const text = atob($("sound").textContent);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  $("sound").remove();
  audio.src = URL.createObjectURL(new Blob([bytes], { type: "audio/mpeg" }));
}

function showChords(index) {
  const segment = segments()[index];
  const name = (which) => nameOf(which.chord, shift(), which.away);
  const next = segments().find((other) => other.start > segment.start && name(other) !== name(segment));
  const instead = segment.others.length ? `, or ${nameOf(segment.others[0], shift(), segment.away)}` : "";
  $("now").textContent = name(segment);
  $("now").style.setProperty("--letters", name(segment).length);
  $("now").classList.toggle("doubtful", isDoubtful(segment));
  $("doubt").textContent = isDoubtful(segment) ? `doubtful${instead}` : "";
  $("next").textContent = next ? name(next) : "–";
  $("next").classList.toggle("doubtful", Boolean(next) && isDoubtful(next));
  const chord = isChord(segment.chord) ? segment.chord : null;
  drawGuitar($("guitar"), chord && tonesOf(chord, shift()));
  drawKeyboard(chord && tonesOf(chord, state.transpose));
}

function follow() {
  const { loop } = state;
  if (loop && !audio.paused && now() >= edges[loop.to + 1]) audio.currentTime = edges[loop.from];
  const index = segmentAt(now());
  const segment = segments()[index];
  if (segment !== state.shown) showChords(index);
  state.shown = segment;
  const left = (segment.end - now()) / (segment.end - segment.start);
  $("countdown").firstElementChild.style.transform = `scaleX(${clamp(left, 0, 1)})`;
  $("clock").value = `${clock(now())} / ${clock(duration)}`;
  $("position").value = audio.currentTime;
  moveMarker(now());
}

function showSettings() {
  const key = song.keys && `Key ${song.keys[mod12(state.transpose)]}`;
  const shapes = song.keys && state.capo && `capo ${state.capo}, shapes of ${song.keys[mod12(shift())]}`;
  $("about").textContent = [key, shapes, ...pulseFacts(), song.tuning && `A = ${Math.round(song.tuning)} Hz`].filter(Boolean).join(" · ");
  $("speed").value = `${state.speed} %`;
  $("transpose").value = state.transpose > 0 ? `+${state.transpose}` : state.transpose;
  $("capo").value = state.capo || "none";
  $("play").textContent = audio.paused ? "Play" : "Pause";
  $("loop").setAttribute("aria-pressed", state.loop !== null);
  $("undo").disabled = versions.length === 1;
  $("save").classList.toggle("unsaved", saved !== versions.at(-1));
  for (const id of ["halve", "double", "shift"]) $(id).disabled = !beats().length;
  markLoop(state.loop);
}

function redraw() {
  drawBars(shift());
  drawLegend(shift());
  state.shown = null;
  showSettings();
  follow();
}

function seek(time) {
  const bar = barAt(time + 1e-3);
  if (state.loop && (bar < state.loop.from || bar > state.loop.to)) setLoop(null);
  audio.currentTime = time;
  follow();
}

function setLoop(from, to) {
  state.loop = from === null ? null : { from: Math.min(from, to), to: Math.max(from, to) };
  showSettings();
}

function nudge(setting, by, low, high) {
  state[setting] = clamp(state[setting] + by, low, high);
  audio.playbackRate = state.speed / 100;
  redraw();
}

function recount(change) {
  const changed = change(versions.at(-1));
  if (beats().length && changed) versions.push({ ...versions.at(-1), ...changed });
  state.loop = null;
  redraw();
}

const thisBar = () => barAt(now());
const seekBar = (by) => seek(edges[clamp(thisBar() + by, 0, bars.length - 1)]);

// By the id of its button: the keys of an action, and what it does.
const actions = {
  play: [[" "], () => (audio.paused ? audio.play().catch(() => {}) : audio.pause())],
  back: [["ArrowLeft"], () => seekBar(-1)],
  on: [["ArrowRight"], () => seekBar(1)],
  slower: [["-"], () => nudge("speed", -10, 30, 150)],
  faster: [["+", "="], () => nudge("speed", 10, 30, 150)],
  down: [["T"], () => nudge("transpose", -1, -11, 11)],
  up: [["t"], () => nudge("transpose", 1, -11, 11)],
  "capo-down": [["C"], () => nudge("capo", -1, 0, 11)],
  "capo-up": [["c"], () => nudge("capo", 1, 0, 11)],
  loop: [["l", "L"], () => setLoop(state.loop ? null : thisBar(), thisBar())],
  "loop-from": [["["], () => setLoop(thisBar(), Math.max(thisBar(), state.loop?.to ?? bars.length - 1))],
  "loop-to": [["]"], () => setLoop(state.loop?.from ?? 0, thisBar())],
  correct: [["e", "E"], () => (audio.pause(), openEditor(now(), shift(), redraw))],
  halve: [["h", "H"], () => recount(halved)],
  double: [["d", "D"], () => recount(doubled)],
  shift: [["b", "B"], () => recount(shifted)],
  undo: [["u", "U"], () => versions.length > 1 && recount(() => void versions.pop())],
  save: [["s", "S"], () => (save(), showSettings())],
  "show-help": [["?"], () => $("help").showModal()],
};

for (const [id, [, act]] of Object.entries(actions)) $(id)?.addEventListener("click", act);

addEventListener("keydown", (event) => {
  // AltGr, which many keyboards need for brackets, may come as Ctrl and Alt together.
  if (event.metaKey || (event.ctrlKey && !event.altKey) || document.querySelector("dialog[open]")) return;
  if (event.altKey && event.key.startsWith("Arrow")) return;
  const action = Object.values(actions).find(([keys]) => keys.includes(event.key));
  if (!action) return;
  event.preventDefault();
  action[1]();
});

// The beat under the pointer, so that a long chord can be entered, and cut, anywhere.
function timeOfClick(event, bar) {
  const chord = event.target.closest(".chord");
  if (!chord) return edges[bar.index];
  const box = chord.getBoundingClientRect();
  const time = chord.start + ((event.clientX - box.left) / box.width) * (chord.end - chord.start);
  const name = document.createRange();
  name.selectNodeContents(chord);
  if (!bars[bar.index].beats || event.clientX <= name.getBoundingClientRect().right) return chord.start;
  const beat = beatAt(time);
  return beat > time ? chord.start : Math.max(chord.start, beat);
}

$("bars").addEventListener("click", (event) => {
  const bar = event.target.closest(".bar");
  if (bar && event.shiftKey) setLoop(thisBar(), bar.index);
  else if (bar) seek(timeOfClick(event, bar));
});
$("bars").addEventListener("dblclick", (event) => event.target.closest(".chord") && actions.correct[1]());
$("position").max = duration;
$("position").addEventListener("input", (event) => seek(event.target.valueAsNumber));

let frame = 0;

function animate() {
  cancelAnimationFrame(frame);
  follow();
  if (!audio.paused) frame = requestAnimationFrame(animate);
}

// A tab that is not shown gets no frames, and must still loop.
setInterval(() => document.hidden && !audio.paused && follow(), 30);
for (const name of ["play", "pause", "seeked"]) {
  audio.addEventListener(name, () => (showSettings(), animate()));
}
audio.addEventListener("ended", () => {
  if (!state.loop) return;
  audio.currentTime = edges[state.loop.from];
  actions.play[1]();
});
audio.addEventListener("error", () => {
  Object.assign($("problem"), { hidden: false, textContent: "This browser cannot play the song." });
});

loadSound();
redraw();
