// The sheet: its bars as they are now counted, and the times between them.
let [bars, edges] = [[], []];
const barAt = (time) => indexAt(time, bars.length, (index) => edges[index]);
const tempoOf = (change) => `${Math.round(change.tempo * versions.at(-1).pace)} BPM`;
const marker = Object.assign(element("div", ""), { id: "marker" });

// What reaches less far than this into a bar belongs to its neighbour, if it lies there too.
const SLIVER = 0.1;

function chordsIn(start, end) {
  const touching = segments().slice(segmentAt(start), segmentAt(end - 1e-4) + 1);
  return touching.filter((segment) => {
    const inside = Math.min(end, segment.end) - Math.max(start, segment.start);
    return inside > Math.min(SLIVER * (end - start), (segment.end - segment.start) / 2);
  });
}

function chordElement(segment, start, end, shift) {
  const chord = element("span", "chord", nameOf(segment.chord, shift, segment.away));
  chord.segment = segment;
  chord.start = Math.max(start, segment.start);
  chord.end = Math.min(end, segment.end);
  chord.style.flexGrow = (100 * (chord.end - chord.start)) / (end - start);
  chord.classList.toggle("none", !isChord(segment.chord));
  chord.classList.toggle("doubtful", isDoubtful(segment));
  chord.classList.toggle("corrected", Boolean(segment.corrected));
  if (segment.confidence !== null) chord.title = `${Math.round(100 * segment.confidence)} % sure`;
  return chord;
}

function pulseFacts() {
  if (!beats().length) return ["no steady beat"];
  return [song.signaturesByBeats[usualBeats(beats())], tempoOf(song.changes[0])];
}

// What a player must know as a bar starts: a new key or tempo, and its beats if they are not as usual.
function marksOf(index, metre, shift) {
  const marks = [];
  for (const change of song.changes.filter(({ time }) => barAt(time + 0.05) === index)) {
    if (change.keys) marks.push(`Key ${change.keys[mod12(shift)]}`);
    if (change.tempo && change !== song.changes[0]) marks.push(tempoOf(change));
  }
  const [own, before] = [bars[index].beats, bars[index - 1]?.beats];
  const differs = own !== metre || (index > 1 && before && before !== metre);
  if (own && differs && index < bars.length - 1) marks.push(song.signaturesByBeats[own]);
  return marks;
}

function drawBars(shift) {
  bars = barsOf(beats());
  edges = [...bars.map((bar) => bar.start), duration];
  const [sheet, metre] = [document.createDocumentFragment(), usualBeats(beats())];
  let column = 0;
  bars.forEach(({ beats: own }, index) => {
    const [start, end] = edges.slice(index, index + 2);
    const [bar, chords] = [element("div", own ? "bar" : "bar timed"), element("div", "chords")];
    // After a pickup or a short bar comes a new line, so that phrases start their lines.
    const before = bars[index - 1]?.beats;
    if (before !== own && (before !== metre || !own)) [column, bar.style.gridColumnStart] = [0, 1];
    const above = element("div", "above");
    if (!own || column++ % 4 === 0) above.append(element("time", "", clock(start)));
    above.append(element("b", "mark", marksOf(index, metre, shift).join(", ")));
    chords.append(...chordsIn(start, end).map((segment) => chordElement(segment, start, end, shift)));
    bar.append(above, chords);
    bar.index = index;
    sheet.append(bar);
  });
  $("bars").replaceChildren(sheet);
}

// For paper: a diagram of each chord in the song.
function drawLegend(shift) {
  const chords = segments().filter((segment) => isChord(segment.chord));
  const named = new Map(chords.map(({ chord, away }) => [nameOf(chord, shift, away), chord]));
  $("legend").replaceChildren(
    ...[...named].map(([name, chord]) => {
      const [figure, picture] = [element("figure", ""), $("guitar").cloneNode()];
      picture.removeAttribute("id");
      drawGuitar(picture, tonesOf(chord, shift));
      figure.append(element("figcaption", "", name), picture);
      return figure;
    }),
  );
}

function markLoop(loop) {
  for (const bar of $("bars").children) {
    bar.classList.toggle("looped", loop !== null && loop.from <= bar.index && bar.index <= loop.to);
  }
}

function moveMarker(time) {
  const bar = $("bars").children[barAt(time)];
  const [start, end] = edges.slice(bar.index, bar.index + 2);
  if (marker.parentElement !== bar) {
    marker.parentElement?.classList.remove("here");
    bar.classList.add("here");
    bar.append(marker);
    keepInView(bar);
  }
  marker.style.left = `${Math.min(100, (100 * (time - start)) / (end - start))}%`;
  const sounding = segments()[segmentAt(time)];
  for (const chord of $("bars").querySelectorAll(".sounding, .here .chord")) {
    chord.classList.toggle("sounding", bar.contains(chord) && chord.segment === sounding);
  }
}

// A player reads ahead, so the page turns before the last line. It stays still under a click.
function keepInView(bar) {
  const [view, box] = [$("bars").getBoundingClientRect(), bar.getBoundingClientRect()];
  const ahead = audio.paused ? 0 : box.height;
  if (box.bottom < view.top + box.height / 2 || box.top + box.height / 2 + ahead > view.bottom) {
    $("bars").scrollBy({ top: box.top - view.top - Math.min(box.height, view.height / 4) });
  }
}
