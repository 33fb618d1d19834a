"""One compiled or exported program serves every batch size and length."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
from support import cli, play

import torchchord
from torchchord import features

RATE = 8000
MUSIC = torch.from_numpy(play(rate=RATE)).repeat(26) + torch.randn(
    208 * RATE, generator=torch.Generator().manual_seed(0)
).mul(0.003)
BATCH = torch.export.Dim("batch")
FREE = ({0: BATCH, 1: torch.export.Dim("samples", min=RATE // 2)}, {0: BATCH})


def batches(sizes=((1, 1), (3, 7), (1, 200))):
    for songs, seconds in sizes:
        size = round(seconds * RATE)
        waveforms = torch.stack([MUSIC[song * RATE :][:size] for song in range(songs)])
        yield waveforms, size - torch.arange(songs) * (size // 3)


def assert_same_scores(found, expected):
    torch.testing.assert_close(found.exp(), expected.exp(), atol=1e-3, rtol=0)


def exported(model):
    return torch.export.export(model, next(batches([(2, 3)])), dynamic_shapes=FREE).module()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("CQT", {"lowest_note": 48, "octaves": 3, "hop": 0.0103}),
        ("Notes", {"iterations": 2}),
        ("BeatChroma", {"iterations": 2}),
        ("ReferenceChroma", {}),
    ],
)
@torch.no_grad()
@pytest.mark.slow
def test_an_exported_front_end(name, options):
    model = getattr(features, name)(2 * RATE, **options)
    program = exported(model)
    for arguments in batches([(1, 1), (3, 7), (1, 30)]):
        found, expected = program(*arguments), model(*arguments)
        for field in ("values", "lengths", "edges"):
            torch.testing.assert_close(
                getattr(found, field), getattr(expected, field), atol=2e-3, rtol=1e-3
            )


@pytest.mark.parametrize("name", ["pcr-gaussian", "neural"])
@torch.no_grad()
@pytest.mark.slow
def test_an_exported_method(name):
    model = torchchord.recognizer(name, sample_rate=RATE)
    program = exported(model)
    for arguments in batches():
        found, expected = program(*arguments), model(*arguments)
        assert_same_scores(found.scores, expected.scores)
        assert torch.equal(found.path, expected.path)


@pytest.mark.parametrize("name", ["pcr-poisson", "neural"])
@torch.no_grad()
@pytest.mark.slow
def test_the_onnx_file_in_onnxruntime(name, tmp_path):
    import onnxruntime

    path, flags = tmp_path / "model.onnx", ["--vocabulary", "sevenths", "--sample-rate", RATE]
    assert cli("export", "-o", path, "--method", name, *flags).exit_code == 0
    assert torchchord.__path__[0].encode() not in path.read_bytes()
    model = torchchord.recognizer(name, sample_rate=RATE, vocabulary="sevenths")
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    about = session.get_modelmeta().custom_metadata_map
    assert json.loads(about["labels"]) == model.labels
    assert (float(about["hop"]), int(about["sample_rate"])) == (model.features.hop, RATE)
    silence = torch.zeros(2, RATE), torch.tensor([RATE, 0])
    for waveforms, lengths in [*batches(), *batches([(2, 0.05)]), silence]:
        inputs = {"waveforms": waveforms.numpy(), "lengths": lengths.numpy()}
        scores, frames = map(torch.from_numpy, session.run(["scores", "frames"], inputs))
        expected = model(waveforms, lengths)
        assert_same_scores(scores, expected.scores)
        assert torch.equal(frames, expected.lengths)


@pytest.mark.parametrize(
    "flag",
    [
        *(f"--method={name}" for name in ("hmm", "dncof", "histogram", "prior-hmm")),
        "--set=trainable=transitions",
        f"--weights={Path(__file__).parent}/data/neural-v1.npz",
    ],
)
def test_scores_that_need_a_recurrence_are_refused(flag, tmp_path):
    result = cli("export", "-o", tmp_path / "model.onnx", flag)
    assert result.exit_code == 2 and "need a recurrence" in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_missing_exporter_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    assert "[export]" in cli("export", "-o", tmp_path / "model.onnx").stderr


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
@torch.no_grad()
@pytest.mark.slow
def test_inductor_compiles_once_for_all_lengths():
    model = torchchord.recognizer("pcr-gamma", sample_rate=RATE, iterations=2)
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    compiled(*next(batches([(3, 5)])))
    with torch.compiler.set_stance("fail_on_recompile"):
        for arguments in batches([(2, 1), (3, 7), (2, 7.1), (2, 200)]):
            assert_same_scores(compiled(*arguments).scores, model(*arguments).scores)


@pytest.mark.slow
def test_no_tensor_of_an_export_outgrows_a_long_recording():
    model, size = torchchord.recognizer(sample_rate=44100), 40 * 60 * 44100
    free = {0: BATCH, 1: torch.export.Dim("samples", min=22050)}, {0: BATCH}
    program = torch.export.export(model, next(batches([(2, 9)])), dynamic_shapes=free)
    values = [node.meta.get("val") for node in program.graph.nodes]
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    waveforms = next(n for n in program.graph.nodes if n.name == "waveforms").meta["val"]
    sizes = {axis.node.expr: own for axis, own in zip(waveforms.shape, (1, size), strict=True)}
    counts = [tensor.numel() * tensor.element_size() for tensor in tensors]
    counts = sorted(int(n if isinstance(n, int) else n.node.expr.subs(sizes)) for n in counts)
    assert counts[-1] == 4 * size and counts[-2] < 0.55 * counts[-1]
