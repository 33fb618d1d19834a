// The chords as they now stand, the dialog that changes them, and the file that keeps them.
const DOUBTFUL = 0.6;
const versions = [{ segments: song.segments, beats: song.beats, pace: 1 }];
let saved = versions[0];

const segments = () => versions.at(-1).segments;
const beats = () => versions.at(-1).beats;
const beatAt = (time) => beats()[indexAt(time, beats().length, (index) => beats()[index].start)].start;
const segmentAt = (time) => indexAt(time, segments().length, (index) => segments()[index].start);
const isDoubtful = (segment) => (segment.confidence ?? 1) < DOUBTFUL;

// The segment at `time` becomes `chord`: all of it, or from `from` on; or `everywhere`, all like it.
function correct(time, chord, from, everywhere) {
  const chosen = segments()[segmentAt(time)];
  const changed = segments().flatMap((old) => {
    if (everywhere ? harteOf(old.chord, 0) !== harteOf(chosen.chord, 0) : old !== chosen) return [old];
    const others = [old.chord, ...old.others].filter((other) => harteOf(other, 0) !== harteOf(chord, 0));
    const right = { ...old, chord, others, start: from ?? old.start, confidence: null, corrected: true };
    return from === null ? [right] : [{ ...old, end: from }, right];
  });
  versions.push({ ...versions.at(-1), segments: changed });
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

function download(text, suffix) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: `${song.stem}.${suffix}` }).click();
}

function save() {
  download(labText(), "lab");
  if (beats() !== song.beats) download(beatsText(beats()), "beats");
  saved = versions.at(-1);
}

function openEditor(time, shift, onChange) {
  const segment = segments()[segmentAt(time)];
  const here = bars[barAt(time)].beats ? beatAt(time + 0.05) : time;
  const alike = segments().filter((other) => harteOf(other.chord, 0) === harteOf(segment.chord, 0)).length;
  const name = (chord) => nameOf(chord, shift, segment.away);
  const choose = (chord) => {
    correct(time, chord, $("from-here").checked ? here : null, $("everywhere").checked);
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
  $("throughout").hidden = alike < 2;
  $("throughout").lastElementChild.textContent = `Every ${name(segment.chord)} in the song (${alike})`;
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

$("from-here").onchange = () => ($("everywhere").checked = false);
$("everywhere").onchange = () => ($("from-here").checked = false);
$("cancel").onclick = () => $("editor").close();
addEventListener("beforeunload", (event) => saved !== versions.at(-1) && event.preventDefault());
