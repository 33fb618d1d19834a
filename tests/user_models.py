"""Models as a user builds and stores them, with only what every release has.

Run as ``python tests/user_models.py NAME`` with a release on the ``PYTHONPATH``, this writes
``tests/data/models-NAME.pt.xz``. With ``export`` after the name it writes ``export-NAME.pt2.xz``.
"""

import io
import lzma
import sys
from pathlib import Path

import torch
from torch import nn

import torchchord
from torchchord import features, scoring, temporal

DATA = Path(__file__).with_name("data")
#: Low, so that the files are small.
RATE = 4000


def music():
    """Two songs of plucked chords, and their lengths."""
    time = torch.arange(4 * RATE, dtype=torch.float64) / RATE
    chords = torch.tensor([[48, 60, 64, 67], [45, 57, 60, 64], [41, 57, 60, 65], [43, 59, 62, 65]])
    hertz = 441 * 2 ** ((chords[time.long()].double() - 69) / 12)
    tones = (2 * torch.pi * hertz * time[:, None]).sin().sum(1) * (-4 * (time % 0.5)).exp()
    hiss = (1e4 * time.square()).sin()
    song = (0.1 * tones + 0.003 * hiss).float()
    return torch.stack([song, song.roll(RATE)]), torch.tensor([len(song), 3 * RATE])


def output(model):
    """What a model of any kind makes of the music."""
    waveforms, lengths = music()
    waveforms = waveforms.to(next(t for t in model.buffers() if t.is_floating_point()).dtype)
    with torch.no_grad():
        if type(model).__name__ == "ChordLoss":
            return model(waveforms, torch.tensor([[0, 21, 5, 7]] * 2), lengths)
        out = model(waveforms, lengths)
    return out.values[out.mask] if isinstance(out, torchchord.Frames) else out.scores[out.path >= 0]


class Sharpen(nn.Module):
    def forward(self, frames):
        return frames.with_values((2 * frames.values).log_softmax(2))


class Louder(features.NNLSChroma):
    def __init__(self, gain):
        super().__init__(RATE, lag=0.05, iterations=4)
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, waveforms, lengths=None):
        frames = super().forward(waveforms, lengths)
        return frames.with_values(self.gain * frames.values)


class Tagger(nn.Module):
    def __init__(self, recognizer):
        super().__init__()
        self.recognizer, self.front_end = recognizer, recognizer.features
        self.tied = recognizer.scorer.mixers

    def forward(self, waveforms, lengths):
        return self.recognizer(waveforms, lengths)


def count_loads(module, *_):
    module.loads += 1


def edited():
    model = torchchord.recognizer("pcr-gamma", sample_rate=RATE)
    model.scorer, model.silence = nn.Linear(12, 24), 0.6
    model.temporal.append(Sharpen())
    model.temporal[0].iterations = 2
    model.features.log_fold.mul_(0.5)
    model.loads = 0
    model.register_load_state_dict_pre_hook(count_loads)
    return model.eval()


def small_default():
    model = torchchord.recognizer(sample_rate=RATE, vocabulary="sevenths", inversions=True)
    model.scorer = type(model.scorer)("sevenths", channels=2, dilations=(1, 3))
    model.scorer.exit.requires_grad_(False)
    if hasattr(model, "fine_edges"):
        model.fine_edges = False
    return model


def by_hand():
    steps = [temporal.Median(0.5), temporal.HMM(duration=1.0, trainable=True)]
    scorer = scoring.ChordNetwork(channels=2, dilations=(2,))
    return torchchord.Recognizer(features.NNLSChroma(RATE, lag=0.1), scorer, steps, silence=None)


def checkpoint():
    torch.manual_seed(0)
    models = {
        "ogf2": torchchord.recognizer("ogf2", sample_rate=RATE, trainable=["templates"]),
        "dncof": torchchord.recognizer("dncof", sample_rate=RATE),
        "edited": edited(),
        "default": small_default(),
        "tagger": Tagger(by_hand()),
        "subclass": Louder(2.0),
    }
    if hasattr(features, "CQT"):
        sizes = {"lowest_note": 48, "octaves": 2, "bins_per_octave": 6, "hop": 0.05}
        models["cqt"] = features.CQT(RATE, tuning=435, **sizes).double()
    if hasattr(torchchord.training, "ChordLoss"):
        models["loss"] = torchchord.training.ChordLoss(RATE).eval()
        models["loss"]._model.scorer = scoring.NoteNetwork(channels=2, repeats=False).eval()
    optimiser = torch.optim.SGD(models["tagger"].parameters(), lr=0.01, momentum=0.9)
    models["tagger"](*music()).scores[0, :, 0].mean().backward()
    optimiser.step()
    out = models["ogf2"](*music())
    return {
        "models": models,
        "outputs": {name: output(model) for name, model in models.items()},
        "keys": {name: list(model.state_dict()) for name, model in models.items()},
        "optimiser": optimiser,
        "frames": torchchord.Frames.from_hop(torch.ones(1, 3, 12), hop=0.5),
        "song": models["ogf2"].transcriptions(out)[0],
    }


class BothRecurrences(nn.Module):
    """Holds each operator that an export can: those of an HMM, and that of the beats."""

    def __init__(self):
        super().__init__()
        steps = [temporal.HMM(duration=1.0)]
        self.model = torchchord.Recognizer(nn.Identity(), scoring.DotProduct(), steps)

    def forward(self, frames):
        onsets = frames.with_values(frames.values[..., :1])
        return self.model.decode(frames), features.track_beats(onsets).times


def chroma():
    values = (torch.arange(2 * 40 * 12).view(2, 40, 12) ** 2 % 17) / 17
    return torchchord.Frames.from_hop(values, hop=0.1)


def save_export(file):
    program = torch.export.export(module := BothRecurrences(), (chroma(),))
    for part in program.graph_module.modules():
        for node in part.graph.nodes:
            for key in ("stack_trace", "from_node"):  # These hold the paths of source files.
                node.meta.pop(key, None)
    program.example_inputs = None
    out, beats = module(chroma())
    expected = {"scores": out.scores, "path": out.path, "beats": beats}
    texts = {name: str(values.tolist()) for name, values in expected.items()}
    torch.export.save(program, file, extra_files=texts)


if __name__ == "__main__":
    import user_models  # So that the pickle names this module, and not __main__.

    stored = io.BytesIO()
    if sys.argv[2:] == ["export"]:
        user_models.save_export(stored)
        name = f"export-{sys.argv[1]}.pt2.xz"
    else:
        torch.save(user_models.checkpoint(), stored)
        name = f"models-{sys.argv[1]}.pt.xz"
    (DATA / name).write_bytes(lzma.compress(stored.getvalue(), preset=9))
