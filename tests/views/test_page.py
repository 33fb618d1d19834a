"""The page, in a real browser."""

import shutil

import numpy as np
import pytest
from support import TUNE, cli, encode, heard, play, timed

from torchchord.chords import to_harte, vocabulary_labels
from torchchord.chords.labels import parse_chord
from torchchord.io import read_labels, write_labels

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
if BROWSER is None:
    pytest.skip("the page's tests need chromium on the PATH", allow_module_level=True)
playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect

NAME = "<img src=x onerror=alert(1)> $song & <!--<script>.ac3"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Eight bars, in a format that no browser plays."""
    folder = tmp_path_factory.mktemp("page")
    encode(folder / NAME, "ac3", "ac3", samples=play(TUNE * 2, rate=48000))
    assert cli("page", folder / NAME, "-o", folder / "song.html").exit_code == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def page(browser, folder):
    page, trouble = browser.new_page(), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(error))
    own = (folder.as_uri(), "blob:")
    page.on("request", lambda request: request.url.startswith(own) or trouble.append(request.url))
    page.goto((folder / "song.html").as_uri())
    yield page
    page.close()
    assert trouble == []


def names(page):
    return page.locator(".chord").all_inner_texts()


def time(page):
    return page.evaluate("audio.currentTime")


def reaches(page, condition):
    """The page's policy forbids the evaluation of text that playwright's own waiting uses."""
    for _ in range(1000):
        if page.evaluate(condition):
            return True
        page.wait_for_timeout(20)
    return False


def test_playing_moves_the_marker_and_the_chords(page):
    assert page.title() == page.inner_text("h1") == NAME
    assert names(page) == ["C", "Am", "F", "G"] * 2 and "Key C major" in page.inner_text("#about")
    assert (page.inner_text("#now"), page.inner_text("#next")) == ("C", "Am")
    before = page.locator("#marker").bounding_box()["x"]
    page.click("#play")
    expect(page.locator("#now")).to_have_text("Am", timeout=20_000)
    page.keyboard.press(" ")
    assert page.evaluate("audio.paused") and page.locator("#marker").bounding_box()["x"] > before


def test_a_click_and_the_arrows_seek(page):
    page.locator(".chord").nth(6).click(position={"x": 10, "y": 20})
    assert time(page) == pytest.approx(12, abs=0.07) and page.inner_text("#now") == "F"
    assert page.get_attribute("#guitar", "aria-label") == "Guitar: 1 3 3 2 1 1"
    assert page.get_attribute("#keyboard", "aria-label") == "Keyboard: F A C"
    page.keyboard.press("ArrowLeft")
    assert time(page) == pytest.approx(10, abs=0.07) and page.inner_text(".here .chord") == "Am"


@pytest.mark.parametrize("bar", [2, 7])
def test_a_bar_loops_at_another_speed(page, bar):
    page.locator(".chord").nth(bar).click()
    for key in "l++ ":
        page.keyboard.press(key)
    assert page.locator(".looped").count() == 1 and page.evaluate("audio.playbackRate") == 1.2
    assert reaches(page, f"audio.currentTime > {2 * bar + 1.2}")
    assert reaches(page, f"Math.abs(audio.currentTime - {2 * bar + 0.5}) < 0.4")
    page.locator(".bar").nth(0).click(modifiers=["Shift"])
    assert page.locator(".looped").count() == bar + 1


def test_transposing_and_a_capo(page):
    page.click("#up")
    assert names(page)[:4] == ["Db", "Bbm", "Gb", "Ab"]
    for key in "tcccc":
        page.keyboard.press(key)
    assert names(page)[:4] == ["Bb", "Gm", "Eb", "F"]
    assert page.inner_text("#about").startswith("Key D major · capo 4, shapes of Bb major")
    assert page.get_attribute("#keyboard", "aria-label") == "Keyboard: D F# A"


def test_corrections_reach_read_labels_at_the_recordings_pitch(page, tmp_path):
    page.keyboard.type("tt")
    page.locator(".chord").nth(1).dblclick()
    for typed, refused in (("H7", True), ("constructor", True), ("f#m7b5/A", False)):
        page.fill("#typed", typed)
        page.keyboard.press("Enter")
        assert page.locator("#editor").is_visible() == refused
    page.locator(".chord").nth(2).dblclick()
    runner_up = page.locator("#runners-up button").first
    picked = parse_chord(to_harte(runner_up.inner_text()))
    runner_up.click()
    page.evaluate("seek(7.2)")
    page.keyboard.press("e")
    page.check("#from-here")
    page.fill("#typed", "N.C.")
    page.click("#apply")
    page.keyboard.type("eC\nu")
    with page.expect_download() as download:
        page.click("#save")
    song = read_labels(download.value.path())
    labels = heard(song, 16, 1.0)
    assert labels[:4] == ["C:maj"] * 2 + ["E:hdim7/b3"] * 2 and labels[6:8] == ["G:maj", "N"]
    assert parse_chord(labels[4]) == picked._replace(root=(picked.root - 2) % 12)
    assert labels[8::2] == TUNE


def test_fingerings_are_the_usual_ones_and_always_the_chord(page):
    frets = "name => (notes => fingering(notes.tones, notes.bass))(tonesOf(typedChord(name, 0), 0))"
    usual = "C x32010 D xx0232 E 022100 G 320003 A x02220 Bb x13331 Em 022000 Gm 355333 Bm x24432"
    usual += " F#m 244222 B7 x21202 G/B x20003 Dsus4 xx0233"
    for name, shape in zip(usual.split()[::2], usual.split()[1::2], strict=True):
        assert "".join(map(str, page.evaluate(frets, name))).replace("-1", "x") == shape, name
    for label in vocabulary_labels("full")[:-1]:
        strings = zip((40, 45, 50, 55, 59, 64), page.evaluate(frets, label), strict=True)
        notes, chord = [open + fret for open, fret in strings if fret >= 0], parse_chord(label)
        played = {(note - chord.root) % 12 for note in notes}
        assert min(notes) % 12 == chord.root and played | {7} == {*chord.tones, 7}, label


def test_doubt_shows_and_a_phone_needs_no_sideways_scrolling(page, folder):
    labels = timed(["C:maj", "F#:hdim7/b3", "X", "G:7(b9,#11)"])
    write_labels(
        type(labels)(labels.intervals, labels.labels, np.r_[1, 0.3, 1, 1]), folder / "a.csv"
    )
    cli("page", folder / NAME, "--labels", folder / "a.csv", "-o", folder / "given.html")
    page.set_viewport_size({"width": 340, "height": 640})
    page.goto((folder / "given.html").as_uri())
    assert names(page)[:5] == ["C", "F#m7b5/A", "?", "G7(b9,#11)", "N.C."]
    assert page.locator(".chord.doubtful").all_inner_texts() == ["F#m7b5/A"]
    assert page.evaluate("[document.body, $('bars')].every(e => e.scrollWidth <= innerWidth)")
    paper = "getComputedStyle(document.body).backgroundColor"
    light = page.evaluate(paper)
    page.emulate_media(color_scheme="dark")
    assert page.evaluate(paper) != light


def test_a_chord_is_fixed_everywhere_at_once(page):
    page.locator(".chord").nth(1).dblclick()
    page.check("#everywhere")
    page.fill("#typed", "A7")
    page.click("#apply")
    assert names(page) == ["C", "A7", "F", "G"] * 2


def test_bars_are_halved_doubled_and_shifted_and_then_saved(page, folder, tmp_path):
    for keys, bars, tempo in (("h", 16, 240), ("d", 8, 120), ("d", 4, 60), ("uuub", 9, 120)):
        page.keyboard.type(keys)
        assert page.locator(".bar").count() == bars and f"4/4 · {tempo} BPM" in page.inner_text(
            "#about"
        )
    assert page.locator(".mark").first.inner_text() == "1/4"
    with page.expect_download(
        lambda download: download.suggested_filename.endswith(".beats")
    ) as saved:
        page.click("#save")
    lines = cli("sheet", folder / NAME, "--beats", saved.value.path()).stdout.splitlines()
    assert "(1/4)" in lines[3] and "| Am . . F |" in lines[4]


def test_a_long_song_prints_whole_with_its_diagrams(page, tmp_path):
    page.evaluate("for (let n = 0; n < 2; n++) actions.halve[1]()")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 200})
    assert page.locator("#legend figcaption").all_inner_texts() == ["C", "Am", "F", "G"]
    assert page.evaluate("$('bars').scrollHeight <= $('bars').clientHeight")
    assert not page.locator("footer").is_visible()
    assert page.pdf(width="18cm", height="7cm").count(b"/Type /Page\n") > 1
