// Fingerings in standard tuning, found by search so that any chord over any bass has one.
const OPEN_STRINGS = [40, 45, 50, 55, 59, 64];
const MUTED = -1;

function* shapesFrom(position, allowed, frets = []) {
  if (frets.length === OPEN_STRINGS.length) return yield frets;
  for (const fret of [MUTED, 0, position, position + 1, position + 2, position + 3]) {
    if (fret === MUTED || allowed.includes((OPEN_STRINGS[frets.length] + fret) % 12)) {
      yield* shapesFrom(position, allowed, [...frets, fret]);
    }
  }
}

// The strings that the first finger lies across, or null if each note has a finger of its own.
function barreOf(frets) {
  const pressed = frets.filter((fret) => fret > 0);
  const fret = Math.min(...pressed);
  const [from, to] = [frets.indexOf(fret), frets.lastIndexOf(fret)];
  const possible = from < to && !frets.slice(from).includes(0);
  return possible && pressed.length > 3 ? { fret, from, to } : null;
}

function effort(frets, tones, bass) {
  const notes = frets.flatMap((fret, string) => (fret < 0 ? [] : [OPEN_STRINGS[string] + fret]));
  if (notes.length < Math.min(4, tones.length + 1) || Math.min(...notes) % 12 !== bass) return Infinity;
  // The fifth is the first note that a rich chord does without.
  const missing = tones.filter((tone) => !notes.some((note) => note % 12 === tone));
  const lost = missing.filter((tone) => tones.length < 4 || mod12(tone - tones[0]) !== 7);
  const pressed = frets.filter((fret) => fret > 0);
  const [low, high, barre] = [Math.min(...pressed, 15), Math.max(...pressed, 0), barreOf(frets)];
  const fingers = barre ? 1 + pressed.filter((fret) => fret > low).length : pressed.length;
  if (fingers > 4) return Infinity;
  const span = Math.max(0, high - low);
  const first = frets.findIndex((fret) => fret >= 0);
  const last = frets.findLastIndex((fret) => fret >= 0);
  const skipped = frets.slice(first, last).filter((fret) => fret < 0).length;
  const unbarred = !barre && span > 1 && pressed.filter((fret) => fret === low).length > 1;
  return (
    30 * lost.length + 1.2 * missing.length + 0.6 * high + 0.4 * fingers + 0.3 * span +
    5 * (span > 2) + 1.1 * first + 2 * (5 - last) + 4 * skipped +
    5 * (high > 3 && frets.includes(0)) + 3 * unbarred +
    (barre ? 0 : (fingers === 4) + 3 * (frets[0] === 1))
  );
}

const fingerings = new Map();

// Six frets from the low string on, or null. `tones` starts with the root.
function fingering(tones, bass) {
  const name = `${tones}/${bass}`;
  if (!fingerings.has(name)) {
    let [best, least] = [null, Infinity];
    for (let position = 1; position <= 10; position++) {
      for (const frets of shapesFrom(position, [...tones, bass])) {
        const cost = effort(frets, tones, bass);
        if (cost < least) [best, least] = [frets, cost];
      }
    }
    fingerings.set(name, best);
  }
  return fingerings.get(name);
}
