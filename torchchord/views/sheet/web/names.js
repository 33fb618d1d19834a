// Chords and their names. How a note is spelled comes in tables with the song.
const song = JSON.parse(document.getElementById("song").textContent);
const $ = (id) => document.getElementById(id);
const mod12 = (number) => ((number % 12) + 12) % 12;

// A chord is {root, quality, bass}: a pitch class, a Harte quality and a Harte degree.
// In place of one stands "N" for no chord, or "X" for one that is not known.
const isChord = (chord) => typeof chord === "object";

function tonesOf(chord, shift) {
  const root = chord.root + shift;
  return {
    tones: song.qualities[chord.quality].tones.map((tone) => mod12(root + tone)),
    bass: mod12(root + song.degrees[chord.bass]),
  };
}

// `away` is how many semitones the key around the chord lies above the song's.
function rootName(chord, shift, away) {
  const signature = song.signatures[mod12(shift)][away];
  return song.roots[signature][song.qualities[chord.quality].family][mod12(chord.root + shift)];
}

function nameOf(chord, shift, away) {
  if (!isChord(chord)) return chord === "N" ? "N.C." : "?";
  const root = rootName(chord, shift, away);
  const bass = chord.bass === "1" ? "" : `/${song.basses[root][chord.bass]}`;
  return root + song.qualities[chord.quality].suffix + bass;
}

function harteOf(chord, away) {
  if (!isChord(chord)) return chord;
  return `${rootName(chord, 0, away)}:${chord.quality}${chord.bass === "1" ? "" : `/${chord.bass}`}`;
}

function pitchClass(letter, sign) {
  return "C D EF G A B".indexOf(letter.toUpperCase()) + { "#": 1, b: -1, "": 0 }[sign];
}

// What was typed while the names were moved by `shift`, at the recording's pitch; or null.
function typedChord(typed, shift) {
  const text = typed.replace(/\s/g, "").replaceAll("♯", "#").replaceAll("♭", "b");
  if (/^(n|n\.?c\.?)$/i.test(text)) return "N";
  if (/^[x?]$/i.test(text)) return "X";
  const parts = /^([A-G])([#b]?):?(.*?)(?:\/(?:([A-G])([#b]?)|([#b]?[1-7])))?$/i.exec(text);
  if (!parts || !Object.hasOwn(song.typed, parts[3])) return null;
  const root = pitchClass(parts[1], parts[2].toLowerCase());
  const above = parts[4] ? mod12(pitchClass(parts[4], parts[5].toLowerCase()) - root) : 0;
  const bass = parts[6] ?? song.degreeAbove[above];
  if (!Object.hasOwn(song.degrees, bass)) return null;
  return { root: mod12(root - shift), quality: song.typed[parts[3]], bass };
}

function clock(seconds) {
  const whole = Math.floor(seconds + 1e-3);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

// The last of `count` rising times that is not after `time`, or the first.
function indexAt(time, count, timeOf) {
  let [low, high] = [0, count - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (timeOf(middle) <= time) low = middle;
    else high = middle - 1;
  }
  return low;
}

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}
