"""Pickles and exports keep opening. ``user_models.py`` made the stored ones at each release."""

import copy
import dataclasses
import io
import lzma
import pickle
import pickletools
import subprocess
import sys
import threading

import pytest
import torch
import user_models
from torch import nn
from user_models import DATA, RATE, music, output

import torchchord
from torchchord import InputError, features, scoring, temporal
from torchchord.model.methods import METHODS

#: The last file holds public names alone.
RELEASES = ["57354e8", "66830c7", "83425e0", "v2"]
PACKAGES = [torchchord, features, scoring, temporal]
PACKAGES += [torchchord.chords, torchchord.evaluation, torchchord.io, torchchord.training]
PUBLIC = {f"{p.__name__} {name}": getattr(p, name) for p in PACKAGES for name in p.__all__}


def stored(name):
    return io.BytesIO(lzma.decompress((DATA / f"{name}.xz").read_bytes()))


def saved(value, **options):
    torch.save(value, file := io.BytesIO(), **options)
    file.seek(0)
    return file


def our_names(value):
    operations = pickletools.genops(pickle.dumps(value, protocol=2))
    names = {name for operation, name, _ in operations if operation.name == "GLOBAL"}
    return {name for name in names if name.startswith("torchchord")}


def assert_same_outputs(checkpoint):
    for name, model in checkpoint["models"].items():
        expected = checkpoint["outputs"][name]
        torch.testing.assert_close(output(model), expected, atol=2e-3, rtol=1e-3, msg=name)
        assert list(model.state_dict()) == checkpoint["keys"][name]


@pytest.fixture(scope="module", params=RELEASES)
def checkpoint(request):
    return torchchord.load(stored(f"models-{request.param}.pt"))


def test_the_models_of_each_release_give_the_scores_that_they_gave(checkpoint):
    assert len(checkpoint["models"]) >= 6
    assert_same_outputs(checkpoint)


def test_what_was_opened_is_saved_again_under_public_names(checkpoint):
    assert "torchchord Recognizer" in our_names(checkpoint) <= set(PUBLIC)
    assert_same_outputs(torch.load(saved(checkpoint), weights_only=False))


def test_edits_modes_and_hooks_are_kept(checkpoint):
    edited, default = copy.deepcopy([checkpoint["models"][name] for name in ("edited", "default")])
    assert not any(module.training for module in edited.modules())
    assert all(module.training for module in default.modules())
    assert default(*music()).fine_edges is None
    assert default.scorer.entry.weight.requires_grad and not default.scorer.exit.bias.requires_grad
    edited.load_state_dict(edited.state_dict())
    assert edited.loads == 1


def test_shared_parts_stay_shared_with_each_other_and_with_the_optimiser(checkpoint):
    tagger, optimiser = checkpoint["models"]["tagger"], checkpoint["optimiser"]
    assert tagger.front_end is tagger.recognizer.features
    assert tagger.tied is tagger.recognizer.scorer.mixers
    assert [*map(id, optimiser.param_groups[0]["params"])] == [*map(id, tagger.parameters())]
    assert optimiser.state[tagger.tied]["momentum_buffer"].any()


def test_values_are_of_todays_classes(checkpoint):
    frames, song = checkpoint["frames"].to("cpu"), checkpoint["song"]
    assert isinstance(frames, torchchord.Frames)
    assert frames.notes is None and frames.durations == 1.5
    assert isinstance(song, torchchord.Transcription) and song.tempo is None
    assert song.labels[0] == "C:maj" and song.duration == 4


@pytest.mark.parametrize("method", ["ogf2", "dncof"])
def test_an_opened_method_can_be_saved_as_weights(checkpoint, method, tmp_path):
    torchchord.save_weights(checkpoint["models"][method], tmp_path / "weights.npz")
    model = torchchord.recognizer(weights=tmp_path / "weights.npz", sample_rate=RATE)
    assert model.recipe[0] == method
    torch.testing.assert_close(model.state_dict(), checkpoint["models"][method].state_dict())


@pytest.mark.parametrize("method", METHODS)
def test_a_new_pickle_of_a_method_holds_public_names_alone(method):
    model = torchchord.recognizer(method, sample_rate=RATE, trainable=True)
    assert "torchchord Recognizer" in our_names(model) <= set(PUBLIC)
    assert torch.equal(output(torch.load(saved(model), weights_only=False)), output(model))


def test_every_public_module_value_and_error_is_pickled_under_its_public_name():
    arguments = {
        "Recognizer": (nn.Identity(), nn.Identity()),
        "HMM": (torch.zeros(2, 2),),
        "LowPass": (1.0,),
        "Median": (1.0,),
        "MergeChords": (("C:7", "N"), ("C:maj", "N")),
        "ChordLoss": (RATE,),
    }
    for name, kind in PUBLIC.items():
        if not isinstance(kind, type) or kind.__name__.endswith("Step"):
            continue
        if issubclass(kind, nn.Module):
            assert name in our_names(kind(*arguments.get(kind.__name__, ()))) <= set(PUBLIC)
        elif dataclasses.is_dataclass(kind) or issubclass(kind, tuple | Exception):
            assert our_names(kind) == {name}


@pytest.mark.parametrize("labels", [("C:maj", "D:maj", "N"), ("N",)])
def test_chords_that_cannot_be_merged_are_refused(labels):
    with pytest.raises(torchchord.UsageError, match="simplifies to"):
        temporal.MergeChords(("C:7", "C:maj"), labels)


def test_a_pickle_holds_only_the_constants_that_were_changed():
    front_end = features.NNLSChroma(RATE).double()
    front_end.log_fold[:, 3] = 0
    data = pickle.dumps(front_end)
    assert len(data) < 30_000
    twin = pickle.loads(data)
    torch.testing.assert_close(dict(twin.named_buffers()), dict(front_end.named_buffers()))


def test_edits_inside_a_network_are_kept_and_no_random_number_is_drawn():
    network = scoring.NoteNetwork((q for q in ("maj", "7")), channels=2, dilations=[1, 2])
    network.repeats, network.exit = None, nn.Identity()
    del network.layers[1]
    network.layers[0].dilation = 5
    before = torch.get_rng_state()
    twin = pickle.loads(pickle.dumps(network))
    assert torch.equal(torch.get_rng_state(), before)
    assert repr(twin) == repr(network) and twin.layers[0].dilation == 5
    torch.testing.assert_close(dict(twin.named_buffers()), dict(network.named_buffers()))


class WithLock(features.CQTChroma):
    def __getstate__(self):
        state = super().__getstate__()
        del state["lock"]
        return state

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


def test_a_subclass_may_pickle_itself_in_its_own_way():
    front_end = WithLock(RATE)
    front_end.lock = threading.Lock()
    for twin in (copy.deepcopy(front_end), pickle.loads(pickle.dumps(front_end))):
        assert twin.lock is not front_end.lock and torch.equal(output(twin), output(front_end))


def test_a_copy_runs_no_constructor(monkeypatch):
    model = torchchord.recognizer("prior-hmm", sample_rate=RATE)
    monkeypatch.setattr(features.NNLSChroma, "__init__", None)
    for twin in (copy.copy(model.features), copy.deepcopy(model).features):
        assert torch.equal(output(twin), output(model.features))


def test_an_unpickled_default_still_makes_room_for_old_weights():
    settings = {"sample_rate": RATE, "tuning": 430}
    old = torchchord.recognizer(weights=DATA / "neural-v1.npz", **settings)
    model = torchchord.recognizer(vocabulary=old.labels, **settings, **old.recipe[1])
    model = torchchord.load(saved(model.requires_grad_(False)))
    model.load_state_dict(old.state_dict())
    assert torch.equal(output(model.features), output(old.features))
    assert type(model.scorer) is scoring.ChordNetwork


@pytest.mark.filterwarnings("ignore:Couldn't retrieve source code")  # The legacy form tries to.
@pytest.mark.parametrize("form", ["zip", "legacy", "pickle"])
def test_each_form_of_file_opens_by_its_path_and_on_the_device_asked_for(form, tmp_path):
    model, path = user_models.by_hand(), tmp_path / "model"
    if form == "pickle":
        path.write_bytes(pickle.dumps(model))
    else:
        torch.save(model, path, _use_new_zipfile_serialization=form == "zip")
    assert torch.equal(output(torchchord.load(path)), output(model))
    moved = torchchord.load(str(path), map_location="meta")
    assert all(tensor.is_meta for tensor in (*moved.parameters(), *moved.buffers()))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "No such file"),
        (b"", "cannot be opened as a pickle"),
        (b"0.0 1.0 C:maj\n", "cannot be opened as a pickle"),
        (saved(torch.zeros(999)).read(2000), "cannot be opened as a pickle"),
        (b"cabsent_module\nScorer\n.", "No module named 'absent_module'"),
        (b"\x80\x02ctorchchord.gone\nHelper\n)\x81.", "private parts .*: Helper"),
    ],
    ids=["absent", "empty", "text", "cut", "user's class", "private class"],
)
def test_a_file_that_cannot_be_opened_is_named_with_the_cause(data, cause, tmp_path):
    if data is not None:
        (tmp_path / "model.pt").write_bytes(data)
    with pytest.raises(InputError, match=f"model.pt: .*{cause}"):
        torchchord.load(tmp_path / "model.pt")


_RUN_EXPORT = """
import json, sys, torch, torchchord

torchchord.recognizer("template", sample_rate=4000, front_end="cqt")
texts = dict.fromkeys(["scores", "path", "beats"], "")
program = torch.export.load(sys.argv[1], extra_files=texts)
called = {str(n.target) for part in program.graph_module.modules() for n in part.graph.nodes}
assert {f"torchchord.{name}.default" for name in ("best_path", "predict", "best_chains")} < called
frames = torchchord.Frames.from_hop(torch.load(sys.argv[2]), hop=0.1)
out, beats = program.module()(frames)
assert type(out) is torchchord.Recognition
for name, found in {"scores": out.scores, "path": out.path, "beats": beats}.items():
    torch.testing.assert_close(found, torch.tensor(json.loads(texts[name])), atol=1e-4, rtol=1e-4)
"""


@pytest.mark.slow
def test_a_saved_export_runs_once_any_recogniser_has_been_built(tmp_path):
    program, chroma = tmp_path / "program.pt2", tmp_path / "chroma.pt"
    program.write_bytes(stored("export-83425e0.pt2").read())
    torch.save(user_models.chroma().values, chroma)
    subprocess.run([sys.executable, "-c", _RUN_EXPORT, program, chroma], check=True)
