// The guitar and the keyboard. Each takes what `tonesOf` gives, or null.
function draw(picture, tag, attributes, text = "") {
  const shape = document.createElementNS(picture.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  picture.append(shape);
}

function drawGuitar(picture, notes) {
  const frets = (notes && fingering(notes.tones, notes.bass)) ?? [];
  const top = Math.max(...frets) > 4 ? Math.min(...frets.filter((fret) => fret > 0)) : 1;
  const x = (string) => 22 + 15 * string;
  const y = (fret) => 27 + 22 * (fret - top);
  const line = (x1, y1, x2, y2, kind = "") => draw(picture, "line", { x1, y1, x2, y2, class: kind });
  const written = frets.map((fret) => (fret < 0 ? "x" : fret)).join(" ");
  picture.replaceChildren();
  picture.setAttribute("aria-label", `Guitar: ${written}`);
  for (let string = 0; string < 6; string++) line(x(string), 16, x(string), 104);
  for (let wire = 0; wire < 5; wire++) {
    line(x(0), 16 + 22 * wire, x(5), 16 + 22 * wire, wire === 0 && top === 1 ? "nut" : "");
  }
  if (top > 1) draw(picture, "text", { x: 7, y: y(top) + 4 }, top);
  frets.forEach((fret, string) => {
    if (fret > 0) line(x(string), y(fret), x(string), y(fret), "finger");
    else draw(picture, "text", { x: x(string), y: 10 }, fret < 0 ? "×" : "○");
  });
  const barre = barreOf(frets);
  if (barre) line(x(barre.from), y(barre.fret), x(barre.to), y(barre.fret), "finger");
}

// Two octaves from C, with the bass lowest and the other tones close above it.
function drawKeyboard(notes) {
  const picture = $("keyboard");
  const pressed = notes ? notes.tones.map((tone) => notes.bass + mod12(tone - notes.bass)) : [];
  const places = [0, 0.68, 1, 1.68, 2, 3, 3.68, 4, 4.68, 5, 5.68, 6];
  picture.replaceChildren();
  picture.setAttribute("aria-label", `Keyboard: ${pressed.map((key) => song.notes[key % 12]).join(" ")}`);
  for (const white of [true, false]) {
    for (let key = 0; key < 24; key++) {
      if (Number.isInteger(places[key % 12]) !== white) continue;
      const plain = white ? "white" : "black";
      const kind = key === notes?.bass ? "bass" : pressed.includes(key) ? "tone" : plain;
      const x = 15 * (places[key % 12] + 7 * Math.floor(key / 12));
      draw(picture, "rect", { x, y: 1, width: white ? 15 : 9.6, height: white ? 74 : 46, class: kind });
    }
  }
}
