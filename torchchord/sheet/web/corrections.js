// The chords as they now stand, the dialog that changes them, and the file that keeps them.
const DOUBTFUL = 0.6;
const versions = [song.segments];
let saved = versions[0];

const segments = () => versions.at(-1);
const segmentAt = (time) => indexAt(time, segments().length, (index) => segments()[index].start);
const isDoubtful = (segment) => (segment.confidence ?? 1) < DOUBTFUL;

// The segment at `time` becomes `chord`: all of it, or from `from` on.
function correct(time, chord, from) {
  const index = segmentAt(time);
  const old = segments()[index];
  const others = [old.chord, ...old.others].filter((other) => harteOf(other, 0) !== harteOf(chord, 0));
  const right = { ...old, chord, others, start: from ?? old.start, confidence: null, corrected: true };
  const pieces = from === null ? [right] : [{ ...old, end: from }, right];
  versions.push([...segments().slice(0, index), ...pieces, ...segments().slice(index + 1)]);
}

function labText() {
  const rows = [];
  for (const { start, end, chord, away } of segments()) {
    const label = harteOf(chord, away);
    if (rows.at(-1)?.label === label) rows.at(-1).end = end;
    else rows.push({ start, end, label });
  }
  return rows.map((row) => `${row.start.toFixed(6)}\t${row.end.toFixed(6)}\t${row.label}\n`).join("");
}

function saveLab() {
  const href = URL.createObjectURL(new Blob([labText()], { type: "text/plain" }));
  Object.assign(document.createElement("a"), { href, download: `${song.stem}.lab` }).click();
  saved = segments();
}

function openEditor(time, shift, onChange) {
  const segment = segments()[segmentAt(time)];
  const { beats } = song;
  const here = beats.length ? beats[indexAt(time + 0.05, beats.length, (index) => beats[index])] : time;
  const name = (chord) => nameOf(chord, shift, segment.away);
  const choose = (chord) => {
    correct(time, chord, $("from-here").checked ? here : null);
    $("editor").close();
    onChange();
  };
  $("editing").textContent = `${name(segment.chord)}, ${clock(segment.start)} to ${clock(segment.end)}`;
  $("runners-up").replaceChildren(
    ...segment.others.map((chord) =>
      Object.assign(element("button", "", name(chord)), { type: "button", onclick: () => choose(chord) }),
    ),
  );
  $("partly").hidden = here < segment.start + 0.1 || here > segment.end - 0.1;
  $("partly").lastElementChild.textContent = `Only from here on (${clock(here)})`;
  $("misread").textContent = "";
  const form = $("editor").firstElementChild;
  form.reset();
  form.onsubmit = (event) => {
    event.preventDefault();
    const chord = typedChord($("typed").value.trim() || name(segment.chord), shift);
    if (chord) choose(chord);
    else $("misread").textContent = "That is not a chord. Write it like C, F#m7, Bbsus4 or G/B.";
  };
  $("editor").showModal();
}

$("cancel").onclick = () => $("editor").close();
addEventListener("beforeunload", (event) => saved !== segments() && event.preventDefault());
