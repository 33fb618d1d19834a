"""``--skip-existing`` keeps exactly the results that still stand."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import pytest
from support import cli, outputs, python, table_rows, write_parquet, write_tar, write_zip

import torchchord
from torchchord.io import read_labels
from torchchord.io.stored import manifest

STORES = {
    "out": ["-o", "out"],
    "t.jsonl": ["--table", "t.jsonl"],
    "t.parquet": ["--table", "t.parquet"],
}
every_store = pytest.mark.parametrize("store", STORES)


@pytest.fixture(autouse=True)
def albums(clips, tmp_path, monkeypatch):
    """Two albums whose first songs have the same name and size."""
    monkeypatch.chdir(tmp_path)
    for album, name in (("one", "C.wav"), ("two", "A.wav")):
        os.mkdir(album)
        Path(album, "01.wav").write_bytes(clips[name])


def resume(store, *arguments, **options):
    flags = "--method", "ogf1", "--jobs", 1, "--skip-existing"
    return cli("transcribe", *flags, *STORES[store], *arguments, **options)


def chords(store):
    """The stored labels of each recording."""
    if store == "out":
        return [read_labels(path).labels for path in sorted(Path(store).rglob("*.lab"))]
    return [row["labels"] for _, row in sorted(table_rows(Path(store)).items())]


@every_store
def test_a_copy_is_skipped_and_a_change_is_done_again(store):
    resume(store, "one")
    shutil.copytree("one", "moved", copy_function=shutil.copyfile)
    assert "0 done, 1 skipped" in resume(store, "moved").stderr
    times = os.stat("moved/01.wav")
    shutil.copyfile("two/01.wav", "moved/01.wav")
    os.utime("moved/01.wav", ns=(times.st_atime_ns, times.st_mtime_ns))
    result = resume(store, "moved")
    assert result.exit_code == 0 and chords(store) == [["A:maj"]]
    assert "0 done, 1 skipped" in resume(store, "moved").stderr and not [*Path().rglob("*.bak")]


@every_store
def test_another_recording_cannot_take_an_id(store):
    resume(store, "one")
    result = resume(store, "two")
    assert (
        result.exit_code == 1 and "its id is taken" in result.stderr and "--root" in result.stderr
    )
    assert chords(store) == [["C:maj"]]


@every_store
def test_a_result_outlives_its_recording(store):
    resume(store, "one/01.wav")
    os.remove("one/01.wav")
    assert resume(store, "one/01.wav").exit_code == 0
    assert resume(store, "mistyped/01.wav").exit_code == 1 and chords(store) == [["C:maj"]]


@every_store
def test_a_cut_download_fails_until_it_is_whole(store, clips):
    whole = clips["C.wav"].replace(
        b"data" + (96000).to_bytes(4, "little"), b"data" + (4 * 96000).to_bytes(4, "little")
    )
    Path("one/01.wav").write_bytes(whole)
    for _ in range(2):
        result = resume(store, "one")
        assert result.exit_code == 1 and "1 incomplete" in result.stderr
    assert chords(store) == [["C:maj"]]
    Path("one/01.wav").write_bytes(clips["A.wav"])
    assert resume(store, "one").exit_code == 0 and chords(store) == [["A:maj"]]


@pytest.mark.parametrize("store", ["out", "t.jsonl"])
@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.zip", "a.parquet"])
def test_only_the_changed_member_of_an_archive_is_done_again(store, name, clips):
    def write(second):
        members = [("1.wav", clips["C.wav"]), ("2.wav", clips[second])]
        if "tar" in name:
            write_tar(name, members, "w:gz" if name.endswith("gz") else "w")
        else:
            (write_zip if name.endswith("zip") else write_parquet)(name, members)

    write("C.wav")
    resume(store, name)
    write("A.wav")
    assert "1 done, 1 skipped" in resume(store, name).stderr
    assert chords(store) == [["C:maj"], ["A:maj"]]


def test_a_second_piped_archive_replaces_nothing(clips):
    for clip, status in (("C.wav", 0), ("C.wav", 0), ("A.wav", 1)):
        piped = write_tar(Path("a.tar"), [("1.wav", clips[clip])]).read_bytes()
        assert resume("t.jsonl", "-", stdin=piped).exit_code == status
    assert chords("t.jsonl") == [["C:maj"]]


@pytest.mark.parametrize("store", ["out", "t.jsonl"])
def test_other_settings_weights_and_beats_are_refused(store):
    def save(beta):
        torchchord.save_weights(torchchord.recognizer("pcr-gamma", beta=beta), "w.npz")

    for folder, beats in (("beats", "0.2\n0.6\n"), ("same", "0.2\n0.6\n"), ("other", "0.5\n0.9\n")):
        os.mkdir(folder)
        Path(folder, "01.beats").write_text(beats)
    flags = ["one", "--method", "pcr-gamma", "--weights", "w.npz", "--beats"]
    save(4)
    resume(store, *flags, "beats")
    for more in (["other"], ["auto"], ["beats", "--transpose", 2]):
        result = resume(store, *flags, *more)
        assert result.exit_code == 2 and "made with other settings" in result.stderr
    assert "1 skipped" in resume(store, *flags, "same").stderr
    Path("same/01.beats").write_text("0.3\n0.7\n")
    assert "1 done" in resume(store, *flags, "same").stderr
    save(5)
    assert resume(store, *flags, "same").exit_code == 2


def test_rows_name_the_shipped_weights_and_others_are_refused():
    cli("transcribe", "one", "--table", "t.jsonl")
    [row] = table_rows(Path("t.jsonl")).values()
    network = Path(torchchord.__file__).parent / "model/data/network.npz"
    assert row["weights"] == f"sha256:{hashlib.sha256(network.read_bytes()).hexdigest()[:16]}"
    Path("t.jsonl").write_text(json.dumps(row | {"weights": "sha256:0"}) + "\n")
    result = cli("transcribe", "one", "--table", "t.jsonl", "--skip-existing")
    assert result.exit_code == 2 and "the weights sha256:0" in result.stderr


def test_features_of_another_kind_are_refused():
    cli("features", "one", "-o", "out")
    assert cli("features", "one", "-o", "out", "--kind", "scores", "--skip-existing").exit_code == 2


def test_corrections_survive_a_resumed_run_and_are_copied_by_any_other():
    resume("out", "one")
    Path("out/01.lab").write_text("0 1 C:7\n")
    assert "1 skipped" in resume("out", "one").stderr
    shutil.copyfile("two/01.wav", "one/01.wav")
    resume("out", "one")
    assert chords("out") == [["A:maj"]] and outputs(Path("out"))["01.lab.bak"] == b"0 1 C:7\n"


def test_a_folder_without_a_manifest_resumes_by_name():
    os.mkdir("out")
    Path("out/01.lab").write_text("0 1 C:7\n")
    result = resume("out", "one")
    assert result.exit_code == 0 and "by name alone" in result.stderr and chords("out") == [["C:7"]]


def test_jobs_on_several_machines_share_a_folder(monkeypatch):
    for album in ("one", "two"):
        monkeypatch.setattr(manifest, "_own_file_name", f".torchchord-{album}.jsonl".lower)
        resume("out", album, "--root", ".")
    files = sorted(Path("out").glob(".*"))
    assert len(files) == 2
    with files[0].open("ab") as file:
        file.write(b'\n{"time": 1, "na')
    result = resume("out", "one", "two", "--root", ".")
    assert "2 skipped" in result.stderr and "by name" not in result.stderr


def test_a_kill_between_an_entry_and_its_output_leaves_no_stale_result(monkeypatch):
    def killed(path, data):
        raise KeyboardInterrupt

    resume("out", "one")
    shutil.copyfile("two/01.wav", "one/01.wav")
    with monkeypatch.context() as patch:
        patch.setattr(manifest, "write_whole", killed)
        assert resume("out", "one").exit_code == 130
    assert "1 done" in resume("out", "one").stderr and chords("out") == [["A:maj"]]


def test_the_last_row_of_an_id_counts_after_a_kill():
    resume("t.jsonl", "one")
    stale = Path("t.jsonl").read_bytes()
    shutil.copyfile("two/01.wav", "one/01.wav")
    resume("t.jsonl", "one")
    fresh = Path("t.jsonl").read_bytes()
    Path("t.jsonl").write_bytes(stale + fresh)
    assert "1 skipped" in resume("t.jsonl", "one").stderr and Path("t.jsonl").read_bytes() == fresh


def test_a_finished_run_is_resumed_without_torch():
    arguments = ["transcribe", "one", "-o", "out", "--table", "t.jsonl", "--skip-existing"]
    cli(*arguments)
    run = f"from torchchord.cli import main; main({arguments}, standalone_mode=False)"
    assert python(f"{run}; import sys; print('torch' in sys.modules)").strip() == "False"


def test_a_kill_does_not_pass_off_an_unlisted_file_as_the_new_result(monkeypatch):
    os.mkdir("out")
    Path("out/01.lab").write_text("0 1 C:7\n")
    with monkeypatch.context() as patch:
        patch.setattr(manifest, "write_whole", lambda path, data: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cli("transcribe", "one", "-o", "out", "--method", "ogf1")
    assert "1 done" in resume("out", "one").stderr and chords("out") == [["C:maj"]]


def test_a_link_may_be_pointed_at_a_new_version_of_an_archive(clips):
    for name in ("C.wav", "A.wav"):
        Path("a.tar").unlink(missing_ok=True)
        Path("a.tar").symlink_to(write_tar(Path(f"{name}.blob"), [("1.wav", clips[name])]))
        assert resume("t.jsonl", "a.tar").exit_code == 0
    assert chords("t.jsonl") == [["A:maj"]]


def test_a_run_that_cannot_start_keeps_the_rows_of_failures():
    Path("one/bad.wav").touch()
    resume("t.jsonl", "one")
    assert resume("t.jsonl", "one", "--device", "cuda:99").exit_code == 2
    assert table_rows(Path("t.jsonl"))["bad.wav"]["error"]
