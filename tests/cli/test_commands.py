import json
import re
import shutil
import sys

import numpy as np
import pytest
import torch
from support import cli, python, timed

import torchchord
from torchchord.io import read_features, read_labels, write_labels
from torchchord.model.methods import METHODS


@pytest.fixture(scope="module")
def estimates(labelled, tmp_path_factory):
    folder = tmp_path_factory.mktemp("estimates")
    for method, kind in (("pcr-gamma", "lab"), ("template", "jams"), ("neural", "csv")):
        assert (
            cli(
                "transcribe", labelled, "-o", folder / method, "--method", method, "--format", kind
            ).exit_code
            == 0
        )
    return sorted(folder.iterdir())


def test_help_usage_errors_and_evaluate_do_not_import_torch(labelled):
    lab = str(labelled / "song0.lab")
    calls = [
        ["--help"],
        ["methods", "hmm"],
        ["transcribe", "a", "--method", "x"],
        ["transcribe", "a", "--set", "x=1"],
    ]
    code = f"""
import sys
from click.testing import CliRunner
from torchchord.cli import main
print([CliRunner().invoke(main, call).exit_code for call in {calls}], "numpy" in sys.modules)
print(CliRunner().invoke(main, ["evaluate", {lab!r}, {lab!r}]).exit_code, "torch" in sys.modules)
"""
    assert python(code).splitlines() == ["[0, 0, 2, 2] False", "0 False"]


def test_one_file_prints_rows_that_cover_it(labelled):
    result = cli("transcribe", labelled / "song0.wav")
    rows = [line.split("\t") for line in result.stdout.splitlines()]
    assert [row[2] for row in rows] == read_labels(labelled / "song0.lab").labels
    assert [row[0] for row in rows] + ["14.000000"] == ["0.000000"] + [row[1] for row in rows]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "cuda:99"], "not available"),
        (["--device", "tpu"], "not auto, cpu"),
        (["--set", "beta"], "NAME=VALUE"),
        (["--method", "ogf1", "--set", "measure=x"], "one of euclidean"),
        (["--method", "dncof", "--vocabulary", "full"], "triads"),
        (["--vocabulary", "nope"], "majmin, sevenths, full"),
        (["another.wav"], "need -o"),
        (["--output-file", "a.wav"], "end the name in one of .lab"),
        (["--output-file", "a.csv", "--format", "json"], "its suffix picks the format"),
        (["--output-file", "a.csv", "-o", "b"], "not both"),
    ],
)
def test_wrong_usage_exits_with_2(flags, message, labelled):
    result = cli("transcribe", labelled / "song0.wav", *flags)
    assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr


def test_a_run_writes_where_it_is_told_and_says_so(labelled, tmp_path):
    song, target = labelled / "song0.wav", tmp_path / "new" / "a.JSON"
    result = cli("transcribe", song, "--output-file", target)
    assert f"wrote {target}" in result.stderr and not result.stdout
    assert json.loads(target.read_text())["segments"][0]["label"] == read_labels(target).labels[0]
    result = cli("transcribe", song, "-o", tmp_path / "b.json")
    assert (tmp_path / "b.json").read_text() == target.read_text()
    assert cli("transcribe", labelled, "-o", tmp_path / "c.json").exit_code == 2
    assert cli("transcribe", song, "-o", f"{tmp_path / 'c.json'}/").exit_code == 0
    assert (tmp_path / "c.json" / "song0.lab").exists()
    assert "use --table" in cli("transcribe", labelled, "-o", tmp_path / "c.parquet").stderr
    assert f"wrote 6 files under {tmp_path}" in cli("transcribe", labelled, "-o", tmp_path).stderr
    for flags in ([song, "--segments", target], [target]):
        result = cli("transcribe", *flags, "--output-file", target)
        assert result.exit_code == 2 and "would be overwritten" in result.stderr


def test_segments_and_beats_come_from_a_folder(labelled, tmp_path):
    for flag in ("--segments", "--beats"):
        assert (
            cli("transcribe", labelled, "-o", tmp_path, flag, labelled, "--method", "hmm").exit_code
            == 0
        )
        assert (tmp_path / "song3.lab").read_text() == (labelled / "song3.lab").read_text()
    (tmp_path / "song3.lab").unlink()
    result = cli("transcribe", labelled, "-o", tmp_path / "out", "--segments", tmp_path)
    assert result.exit_code == 1 and "song3.lab: No such file" in result.stderr


def test_billboards_layout_from_chroma_to_scores(tmp_path):
    chroma, labels = tmp_path / "chroma" / "0003", tmp_path / "labels" / "0003"
    chroma.mkdir(parents=True)
    bass, treble = np.eye(12)[0], np.eye(12)[[0, 3, 7]].sum(0)
    rows = [f",{0.0464 * t:.4f}," + ",".join(map(str, [*bass, *treble])) for t in range(200)]
    (chroma / "bothchroma.csv").write_text('"audio.wav"' + "\n".join(rows))
    (chroma / "tuning.csv").write_text('"audio.wav",0,9,440,"440 Hz"')
    write_labels(timed(["A:min"], 9.0), labels / "full.lab")
    for folder in (chroma, labels):
        shutil.copytree(folder, folder.with_name("0004"))
    assert cli("transcribe", chroma.parent, "--from", "nnls", "-o", tmp_path / "out").exit_code == 0
    report = json.loads(cli("evaluate", labels.parent, tmp_path / "out", "--json").stdout)
    assert report["overall"]["majmin"] > 0.95
    oracle = cli("oracle", chroma.parent, "--labels", labels.parent, "--from", "nnls", "--json")
    assert json.loads(oracle.stdout)["recall"]["beat"][0] == 1


def test_evaluate_compares_systems_and_reports_what_is_missing(labelled, estimates, tmp_path):
    report = json.loads(cli("evaluate", labelled, *estimates, "--json", "--metric", "ahd").stdout)
    assert (
        report["comparison"]["test"] == "friedman"
        and len(report["systems"]["neural"]["songs"]) == 6
    )
    assert "Wilcoxon" in cli("evaluate", labelled, *estimates[:2]).stdout
    shutil.copytree(estimates[1], tmp_path / "partial")
    (tmp_path / "partial" / "song1.lab").unlink()
    (tmp_path / "partial" / "song2.lab").write_text("0 1 C\n1 2 Q")
    result = cli("evaluate", labelled, tmp_path / "partial", "--json")
    assert result.exit_code == 1 and json.loads(result.stdout)["missing"] == ["song1", "song2"]
    assert "song1.lab: no estimate" in result.stderr and "song2.lab:2: 'Q'" in result.stderr


@pytest.mark.parametrize("kind", ["song", "probabilities", "dncof"])
def test_a_song_is_drawn_under_its_literal_name(kind, labelled, tmp_path):
    source = shutil.copy(labelled / "song0.wav", tmp_path / "Ke$ha_{ & A$AP.wav")
    result = cli(
        "plot",
        source,
        "--reference",
        labelled / "song0.lab",
        "--kind",
        kind,
        "-o",
        tmp_path / "a.svg",
    )
    assert result.exit_code == 0 and "A:min" in (tmp_path / "a.svg").read_text()


def drawn(path):
    """The texts of an SVG figure, which matplotlib notes beside their outlines."""
    return set(re.findall(r"<!-- (.*?) -->", path.read_text()))


def test_a_part_of_a_label_file_or_a_recording_is_drawn(labelled, tmp_path):
    labels, figure = tmp_path / "a.txt", tmp_path / "a.svg"
    labels.write_text("0 60 Cmaj7\n60 70 D/F#\n70 90 N")
    assert cli("plot", labels, "-o", figure).exit_code == 0
    assert {"C:maj7", "D:maj/3", "0", "80"} <= drawn(figure)
    cli("plot", labels, "--reference", labels, "--start", "1:02", "--end", 68, "-o", figure)
    assert {"62", "68", "D:maj", "wrong"} <= drawn(figure) and "0" not in drawn(figure)
    for kind in ("song", "dncof"):
        cli("plot", labelled / "song0.wav", "--kind", kind, "--start", 11, "-o", figure)
        assert {"11.0", "14.0"} <= drawn(figure) and "10" not in drawn(figure)
    for flags in (["--start", 90], ["--start", 5, "--end", 5], ["--kind", "dncof"], ["--end", "x"]):
        assert cli("plot", labels, *flags, "-o", figure).exit_code == 2


def test_a_comparison_shows_each_systems_score(labelled, estimates, tmp_path):
    cli("plot", *estimates, "--reference", labelled, "-o", tmp_path / "a.svg")
    systems = json.loads(cli("evaluate", labelled, *estimates, "--json").stdout)["systems"].values()
    assert {f"{100 * s['overall']['majmin']:.1f} %" for s in systems} <= drawn(tmp_path / "a.svg")


def test_comparisons_and_oracles_are_drawn(labelled, estimates, tmp_path, monkeypatch):
    cli("plot", *estimates, "--reference", labelled, "-o", tmp_path / "a.png")
    assert "beat-segment" in cli("oracle", labelled, "--plot", tmp_path / "b.png").stdout
    assert {(tmp_path / name).read_bytes()[:4] for name in ("a.png", "b.png")} == {b"\x89PNG"}
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in cli("oracle", labelled, "--plot", "c.png").stderr


@pytest.mark.parametrize(
    "flags",
    [
        ["--method", "template", "--set", "scorer=gaussian"],
        ["--method", "dncof"],
        ["--method", "pcr-gamma", "--set", "trainable=templates,noise"],
        ["--epochs", "2"],
    ],
)
def test_training_gives_weights_that_transcribe_takes(flags, labelled, tmp_path):
    result = cli("train", labelled, "-o", tmp_path / "w.npz", *flags)
    assert float(re.search(r"([\d.]+)% after", result.stdout)[1]) > 80
    if "--epochs" in flags:
        assert re.findall(r"epoch (\d) of 2: [\d.]+%", result.stderr) == ["1", "2"]
    trained = torchchord.recognizer(weights=tmp_path / "w.npz")
    fresh = torchchord.recognizer(trained.recipe[0], **trained.recipe[1]).state_dict()
    assert not any(torch.equal(value, fresh[key]) for key, value in trained.state_dict().items())
    assert (
        "F:maj" in cli("transcribe", labelled / "song0.wav", "--weights", tmp_path / "w.npz").stdout
    )


@pytest.mark.parametrize("kind", ["chroma", "scores"])
def test_stored_features_equal_the_modules(kind, labelled, tmp_path):
    assert cli("features", labelled, "-o", tmp_path, "--kind", kind).exit_code == 0
    stored, model = read_features(tmp_path / "song2.npz"), torchchord.recognizer(sample_rate=22050)
    frames = model.features(torchchord.io.read_audio(labelled / "song2.wav")[0][None])
    expected = frames.values if kind == "chroma" else model.decode(frames).scores
    torch.testing.assert_close(stored.values, expected, atol=2e-3, rtol=1e-3)
    assert torch.equal(stored.edges, frames.edges)


@pytest.mark.parametrize(
    ("kind", "options", "first"),
    [
        ("Notes", {}, "A0"),
        ("CQT", {}, "32.70 Hz"),
        ("CQT", {"octaves": 5, "hop": 0.01}, "32.70 Hz"),
    ],
)
def test_stored_spectra_equal_the_modules(kind, options, first, labelled, tmp_path):
    flags = ["--kind", kind.lower(), *(f"--set={name}={value}" for name, value in options.items())]
    assert cli("features", labelled, "-o", tmp_path, *flags).exit_code == 0
    stored, columns = (
        read_features(tmp_path / "song2.npz"),
        np.load(tmp_path / "song2.npz")["columns"],
    )
    model = getattr(torchchord.features, kind)(22050, **options)
    frames = model(torchchord.io.read_audio(labelled / "song2.wav")[0])
    torch.testing.assert_close(stored.values, frames.values, atol=3e-3, rtol=3e-3)
    assert torch.equal(stored.edges, frames.edges)
    assert (columns[0], len(columns)) == (first, frames.values.shape[2])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "hmm"], "takes no --method"),
        (["--set", "sample_rate=5"], "sample_rate must be"),
        (["--set", "beta=2"], "its options are lowest_note"),
        (["--set", "octaves=9"], "song0.wav: .*too high for a sample rate of 22050"),
    ],
)
def test_a_spectrum_refuses_what_it_cannot_serve(flags, message, labelled, tmp_path):
    result = cli("features", labelled / "song0.wav", "-o", tmp_path, "--kind", "cqt", *flags)
    assert result.exit_code and re.search(message, result.stderr)


def test_methods_and_demo():
    assert all(name in cli("methods").stdout for name in METHODS)
    assert re.search(r"sigma2 +0.02", cli("methods", "pcr-gaussian").stdout)
    assert int(re.search(r"right (\d+)%", cli("demo").stdout)[1]) >= 85
