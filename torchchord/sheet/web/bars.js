// The sheet. Without a pulse, each of its "bars" is one of the chords that were first heard.
const barCount = song.edges.length - 1;
const barAt = (time) => indexAt(time, barCount, (index) => song.edges[index]);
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

function drawBars(shift) {
  const bars = document.createDocumentFragment();
  for (let index = 0; index < barCount; index++) {
    const [start, end] = song.edges.slice(index, index + 2);
    const [bar, chords] = [element("div", "bar"), element("div", "chords")];
    // What comes before the first bar has a line to itself, so that phrases start their lines.
    if (index === song.pickups) bar.style.gridColumnStart = 1;
    if (!song.beats.length || index === 0 || (index - song.pickups) % 4 === 0) {
      bar.append(element("time", "", clock(start)));
    }
    chords.append(...chordsIn(start, end).map((segment) => chordElement(segment, start, end, shift)));
    bar.append(chords);
    bar.index = index;
    bars.append(bar);
  }
  $("bars").classList.toggle("timed", !song.beats.length);
  $("bars").replaceChildren(bars);
}

function markLoop(loop) {
  for (const bar of $("bars").children) {
    bar.classList.toggle("looped", loop !== null && loop.from <= bar.index && bar.index <= loop.to);
  }
}

function moveMarker(time) {
  const bar = $("bars").children[barAt(time)];
  const [start, end] = song.edges.slice(bar.index, bar.index + 2);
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
