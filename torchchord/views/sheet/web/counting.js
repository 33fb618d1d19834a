// Beats and the bars that they make. A beat is {start, end, first}; `pace` is the tempo's factor.
const duration = song.segments.at(-1).end;

function usualBeats(beats) {
  const firsts = beats.flatMap((beat, index) => (beat.first ? [index] : []));
  const sizes = firsts.slice(1).map((first, index) => first - firsts[index]);
  return sizes.sort((a, b) => a - b)[sizes.length >> 1] ?? 4;
}

// Each beat's place in its bar, from 0. Those before the first bar are counted backwards.
function placesOf(beats) {
  const metre = usualBeats(beats);
  let place = metre - (beats.findIndex((beat) => beat.first) % metre) - 1;
  return beats.map((beat) => (place = beat.first ? 0 : place + 1));
}

// Bars half as long, at twice the tempo.
function halved({ beats, pace }) {
  if (pace >= 4) return null;
  const [places, metre] = [placesOf(beats), usualBeats(beats)];
  const halves = beats.flatMap(({ start, end }, index) => {
    const [middle, place] = [(start + end) / 2, 2 * places[index]];
    return [
      { start, end: middle, first: place % metre === 0 },
      { start: middle, end, first: (place + 1) % metre === 0 },
    ];
  });
  return { beats: halves.filter((beat) => beat.start < duration), pace: 2 * pace };
}

// Bars twice as long, at half the tempo.
function doubled({ beats, pace }) {
  if (beats.filter((beat) => beat.first).length < 4) return null;
  const joined = [];
  let [bar, since] = [-1, beats.findIndex((beat) => beat.first)];
  for (const beat of beats) {
    const first = beat.first && ++bar % 2 === 0;
    if (first) since = 0;
    if (since++ % 2 && joined.at(-1)?.end === beat.start) joined.at(-1).end = beat.end;
    else joined.push({ ...beat, first });
  }
  return { beats: joined, pace: pace / 2 };
}

// Every bar line one beat later.
function shifted({ beats }) {
  const places = placesOf(beats);
  return { beats: beats.map((beat, index) => ({ ...beat, first: places[index] === 1 })) };
}

function beatsText(beats) {
  const places = placesOf(beats);
  return beats.map((beat, index) => `${beat.start.toFixed(4)}\t${places[index] + 1}\n`).join("");
}

// Each is {start, beats}. Where there is no pulse, a "bar" is a chord and has no beats.
function barsOf(beats) {
  const found = song.free.map((start) => ({ start, beats: 0 }));
  beats.forEach((beat, index) => {
    if (beat.first || beats[index - 1]?.end !== beat.start) found.push({ start: beat.start, beats: 0 });
    found.at(-1).beats++;
  });
  found.sort((a, b) => a.start - b.start);
  // A long wait for the first beat is shown, and a short one belongs to the first bar.
  if (!found.length || found[0].start > 1) found.unshift({ start: 0, beats: 0 });
  found[0].start = 0;
  return found;
}
