import numpy as np
import pytest
import torch

from torchchord import UsageError, recognizer
from torchchord.chords import vocabulary_labels
from torchchord.scoring import ChordNetwork, NoteNetwork
from torchchord.scoring.network import note_reader, trunk
from torchchord.scoring.network.vocabulary_mapping import KNOWN


def shaken(network, by=0.02):
    for parameter in network.parameters():
        parameter.data += by * torch.randn_like(parameter)
    return network.double()


def inputs(time=41):
    return torch.rand(2, time, 24).double(), None, torch.rand(2, time, 2, 84).double() ** 4


@pytest.mark.parametrize("learning", [False, True])
def test_every_form_of_the_shipped_network_is_the_plain_one(learning, monkeypatch):
    """Long enough for several blocks, and for repeats that are out of reach."""
    chroma, _, notes = inputs(2500)
    new, old = recognizer().scorer.double(), shaken(ChordNetwork(channels=4))

    def results():
        with torch.set_grad_enabled(learning):
            scores = new(chroma, torch.tensor([2500, 301]), notes), old(chroma[:, :99])
        weights = [*new.parameters(), *old.parameters()]
        return scores, learning and torch.autograd.grad(
            sum(s[..., 0].sum() for s in scores), weights
        )

    fast = results()
    monkeypatch.setattr(trunk, "pitch_convolution", trunk.pitch_convolution.reference.__wrapped__)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)  # so, in one piece
    torch.testing.assert_close(fast, results())


@torch.no_grad()
def test_the_reader_is_a_plain_loop_over_notes():
    reader, notes = shaken(note_reader.NoteReader(3, patterns=2)), inputs(1)[2][:1]
    views, levels, _ = note_reader.note_views(notes)
    views, folded, none_lower = views.view(2, 84).numpy(), np.zeros((12, 3)), 1.0

    def at(knots, note):
        curves = knots.numpy().reshape(-1, 6)
        return np.array([np.interp(note, np.linspace(0, 83, 6), curve) for curve in curves])

    for note in range(84):
        sums = (reader.patterns.numpy()[:, :, 83 - note : 167 - note] * views).sum((1, 2))
        maps = (sums + at(reader.thresholds, note)).clip(0)
        logit = (reader.sounding.numpy() @ maps + at(reader.sounding_bias, note)).item()
        sounds = 1 / (1 + np.exp(-np.clip(logit, -15, 15)))
        planes = np.r_[maps, 5 * sounds, 5 * sounds * none_lower]
        folded[(note + 9) % 12] += at(reader.fold, note).reshape(3, 4) @ planes
        none_lower *= 1 - sounds
    expected = folded - 0.8 * folded.mean(0) + (reader.levels @ levels[0, 0]).numpy()
    np.testing.assert_allclose(reader(notes)[0][0, 0].T, 2 * np.tanh(expected), atol=1e-5)


def test_notes_count_whatever_their_level_and_silent_ones_are_like_none():
    network, (chroma, _, notes) = shaken(NoteNetwork()), inputs()
    louder = notes * torch.tensor([[1], [1000]])
    torch.testing.assert_close(network(chroma, None, louder), network(chroma, None, notes))
    torch.testing.assert_close(network(chroma, None, 0 * notes), network(chroma))
    assert not torch.allclose(network(chroma, None, notes), network(chroma))
    with pytest.raises(UsageError, match=r"notes must be .* \(2, 41, 2, 84\)"):
        network(chroma, None, notes[:, 1:])


def served(vocabulary, arguments):
    torch.manual_seed(1)
    network = shaken(NoteNetwork(vocabulary, repeats=False))
    labels, parts = vocabulary_labels(vocabulary), network.parts(*arguments)
    return dict(zip(labels, network(*arguments).exp().unbind(2), strict=True)), parts


def test_a_label_takes_the_chords_that_simplify_to_it():
    arguments = inputs()
    (triads, parts), (full, _) = served("majmin", arguments), served("full", arguments)
    on_d = (parts.root[..., 2:3] + parts.quality[:, :, 2]).exp()
    assert on_d.shape[2] == len(KNOWN)
    torch.testing.assert_close(triads["N"], parts.root[..., 12].exp())
    torch.testing.assert_close(triads["D:maj"] + triads["D:min"], parts.root[..., 2].exp())
    torch.testing.assert_close(full["D:7"], on_d[..., 2])
    torch.testing.assert_close(full["D:min"], on_d[..., 1] + on_d[..., 15])
    with_fifths, _ = served(["maj", "min", "sus2", "sus4", "(1,5)"], arguments)
    torch.testing.assert_close(with_fifths["D:(1,5)"], on_d[..., 14:].sum(2))


def test_chord_tones_decide_between_labels_that_the_network_does_not_know_apart():
    arguments = inputs()
    plain, (rich, parts) = served(["maj", "7"], arguments)[0], served(["maj", "7", "9"], arguments)
    torch.testing.assert_close(rich["C:7"] + rich["C:9"], plain["C:7"])
    torch.testing.assert_close(rich["C:9"] / plain["C:7"], parts.tones[..., 2].sigmoid())
