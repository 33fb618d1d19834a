"""What players do in a bar, as text with a character for each tick.

``B`` is the bass note, ``X`` the whole chord, ``x`` its upper notes, ``u`` an upstroke and ``c`` a
muted stroke. A digit is one note of the chord. ``.`` holds, ``-`` stops, and ``|`` starts a bar.
"""

from __future__ import annotations

import numpy as np

from scripts.training.audio.score import Random, pick

#: By part and metre.
_IDIOMS = {
    "strummed": {
        4: "X.x.X.x. X.xu.uxu X.xu.uxu X.xuX.xu X.x.XuXu XuxuXuxu X..X..X. X..x.... "
        "X..x..x.|.x..x.x. B.x.B.x. B-x-B-x- B.xuB.xu X.cuX.cu X.xu.ux. X...x.xu x-x-x-x- X.c..xc. "
        "XxxXxxXx X..x.xc. "
        "X.x.Bx.x|Bx.xB.x. X..xB.x.|B.x.Bx.. X.xBB.xB|Bx.xBx.B X-.x--.. X.....xu X..u.uxu -x-x-x-x "
        "X...x...x..ux.xu X.xuX.xuX.xuX.xu X..x..x.X..x..x. X..u..xu.uxux.xu XcucXcuccuxcXcuc "
        "X...x.xu.uxux.xu X.x.x..u.ux.x.xu X..xB.x.B..xB.x.",
        3: "B.x.x. B.x.x. B-x-x- B.x-x- X.xux. X.xuxu X...xu X.x.x. X..uxu X.x.xu B.x...",
        2: "XxxXxx X.xX.x X..x.. X.uxux Xuxxux X.xuxuX.xuxu X...xuX.x.x. B.xX.x",
    },
    "struck": {
        4: "X.x.x.x. X.x.X.x. X...x... X...X... X..x.... X..X..X. X.....x. XxxxXxxx B.x.B.x. "
        "X.xBX.xB X.xBB.x. B-x-B-x- --x---x- X..x..x.|..x..x.. X0x0X0x0 X..xB.x. X-.x--.. "
        "X..x..x.X..x..x. X...x..BB...x...",
        3: "B.x.x. B.x.x. B-x-x- X...x. X.x.x. B.x... X..... B.xxx.",
        2: "XxxXxx X..x.. X.xX.x BxxXxx X..... X..x.x",
    },
    "broken": {
        4: "01232123 02131323 01234321 0123.... 012.3.2. 0.1.2.1. 0.2.3.2. 01201201 0323032. "
        "012345.. 03132313 0123212301232123 012345432.3.2.1. 012321012321 0.23.2.3",
        3: "012321 013231 0.1.2. 0123.. 0.2.3. 032323",
        2: "012321 012321 012345 013432 0123.. 021321 01234.3.2.1.",
    },
    "comped": {
        4: "x.x..x.x|.x.x..x. x.x..x.x|.x..x.x. .x.x..x.|x.x..x.x x..x..x.|..x..x.. "
        "x..x.x.x|.x.x.x.. x-.x--.. ...x-..x .x-x-x-x x..x...x|...x..x. ..x..x.x .x..x..x x.cx.xcx "
        ".ucu.ucu x..u.ucu x.x..x.x.x.x..x. x..x..x...x..x.. .xcx..cx.xcx..cx",
        3: ".x.x.x ..x..x x..x.x ..x.x.",
        2: ".xx.xx ..x..x .x.x.x",
    },
    "thumb": {
        4: "B...B... B...B... B...B... B..BB..B B.B.B.B. B....... B...B..B B.....B.",
        3: "B..... B...B.",
        2: "B..B.. B.....",
    },
    "bass": {
        4: "B....... B...B... B.B.B.B. B.B.B.B. BBBBBBBB BBBBBBBB B..BB... B..BB..B B..B..B. "
        "B-..B-.. B.....BB B..B.BB. -B-B-B-B B..B..B.B..B..B. B.....BBB.....B.",
        3: "B..... B..... B.---- B...B. B.B.B. B....B",
        2: "B..... B..B.. B.BB.. B....B B.BB.B",
    },
}
#: Bass drum and snare.
_KITS = {
    4: "K.S.K.S. K.S.K.S. K.S.KKS. K.SKK.S. K.SK.KS. K.SK..S. KKS.KKS. K.F.K.F. K.F.K.F. "
    "K.K.K.K. K.S..KS. K..KK.S. "
    "K...S..KK.K.S... K..KS...K.K.S..K K...S..K..K.S... K...S...K..K..S.",
    3: "K.S.S. K.S.S. K...S. K..KS. K.S...",
    2: "K..S.. K..S.. K.KS.. K..S.K K....KS...K.",
}
#: In seconds. Nobody plays a pattern whose ticks are shorter.
_SHORTEST_TICK = 0.105


def _playable(patterns: str, metre: int, beat: float, rng: Random) -> list[str]:
    """Slow music is filled with more ticks."""
    ticks = {p: metre * beat / len(p.partition("|")[0]) for p in patterns.split()}
    chances = dict.fromkeys(ticks, 0.0)
    for pattern in patterns.split():
        chances[pattern] += (ticks[pattern] > _SHORTEST_TICK) * (2 if ticks[pattern] < 0.26 else 1)
    return pick(chances, rng).split("|")


def ticks_per_beat(metre: int, beat: float, rng: Random) -> int:
    chances = {3: 4, 6: 1} if metre == 2 else {1: 1, 2: 5, 3: 0.3, 4: 4}
    return pick({n: c * (beat / n > _SHORTEST_TICK) for n, c in chances.items()}, rng)


def _made_up(part: str, metre: int, beat: float, rng: Random) -> list[str]:
    """Strokes are likelier on strong ticks, by more or by less."""
    per_beat, density = ticks_per_beat(metre, beat, rng), rng.uniform(0.2, 0.95)
    weak, rests = rng.uniform(0.3, 1), rng.choice([0, 0, 0.5])
    weak *= 2 if part == "comped" else 1
    ticks = np.arange(metre * per_beat)
    fine = (ticks % 2 == 1) & (per_beat > 3)
    chances = density * np.where(ticks % per_beat, weak, 1.2) * np.where(fine, weak, 1)

    def mark(tick: int, first: bool) -> str:
        if rng.random() > (chances[tick] if tick else 0.95 if first else 0.65):
            return "-" if rng.random() < rests else "."
        if part == "broken":
            return str(rng.integers(1, 5) if tick else 0)
        if part == "bass":
            return "B"
        if part == "strummed" and tick % 2:
            return pick({"u": 5, "c": 1, "X": 0.7}, rng)
        return pick({"X": 1, "x": 2 * bool(tick), "B": 0.3, "c": 0.2 * bool(tick)}, rng)

    return ["".join(mark(t, not bar) for t in ticks) for bar in range(pick({1: 3, 2: 1}, rng))]


def draw_pattern(part: str, metre: int, beat: float, rng: Random) -> list[str]:
    """Its bars. A part is ``held``, or one of the ``_IDIOMS``."""
    if part == "held":
        return [pick({"X": 2, ".": 1}, rng)]
    if part != "thumb" and rng.random() < (0.4 if metre == 4 else 0.15):
        return _made_up(part, metre, beat, rng)
    return _playable(_IDIOMS[part][metre], metre, beat, rng)


def draw_kit(metre: int, beat: float, rng: Random) -> str:
    """``K`` is the bass drum, ``S`` the snare, and ``F`` both."""
    return _playable(_KITS[metre], metre, beat, rng)[0]
