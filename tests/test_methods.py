"""One suite that every method passes."""

import copy
import pickle
import re

import numpy as np
import pytest
import torch
from support import DEVICES, TUNE, Counter, default_dtype, heard, play, timed
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

import torchchord
from torchchord import Boundaries, Frames, InputWarning, UsageError, features, temporal, training
from torchchord.model import keys
from torchchord.model.methods import DEFAULT_METHOD, METHODS

RATE = 22050
NOISE = np.random.default_rng(0).normal(0, 0.003, 8 * RATE).astype(np.float32)
TUNE_WITH_NOISE = torch.from_numpy(play() + NOISE)[None]
KEYS_AND_BEATS = ("key_scores", "beat_scores", "downbeat_scores")
every_method = pytest.mark.parametrize("name", METHODS)
needs_cuda_build = pytest.mark.skipif(torch.version.cuda is None, reason="a CPU-only torch")


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture
def build(device):
    return lambda name, **options: torchchord.recognizer(name, sample_rate=RATE, **options).to(
        device
    )


@pytest.fixture
def tune(device):
    return TUNE_WITH_NOISE.to(device, copy=True)


@every_method
def test_hears_the_tune_and_reports_log_probabilities(name, build, tune):
    model = build(name)
    out = model(tune)
    song = model.transcriptions(out)[0]
    assert heard(song) == TUNE
    assert song.intervals[0, 0] == 0 and song.duration == pytest.approx(8)
    assert out.scores.shape == (*out.path.shape, 25) and out.scores.isfinite().all()
    torch.testing.assert_close(out.scores.exp().sum(2), torch.ones_like(out.scores[..., 0]))
    assert torch.equal(model(tune, scores=False).path, out.path)


@every_method
def test_a_song_is_the_same_alone_and_among_garbage(name, build, tune):
    model, lengths = build(name), [8 * RATE, 5 * RATE + 17, 1, 0]
    batch = tune.new_full((4, 9 * RATE), torch.nan)
    for row, length in enumerate(lengths):
        batch[row, :length] = tune[0].roll(row * RATE)[:length]
    out = model(batch, torch.tensor(lengths))
    assert out.scores.isfinite().all()
    for row, length in enumerate(lengths):
        alone, count = model(batch[row : row + 1, :length]), out.lengths[row]
        assert alone.lengths == count and (count == 0) == (length == 0)
        assert torch.equal(alone.path[0, :count], out.path[row, :count])
        assert (out.path[row, count:] == -1).all()
        torch.testing.assert_close(alone.edges[0, : count + 1], out.edges[row, : count + 1])
        torch.testing.assert_close(
            alone.scores[0, :count].exp(), out.scores[row, :count].exp(), atol=2e-3, rtol=0
        )


@every_method
def test_keys_and_beats_are_the_same_alone_and_among_garbage(name, build, tune):
    model, lengths = build(name, beats="auto"), [8 * RATE, 6 * RATE + 17, 1, 0]
    batch = tune.new_full((5, 9 * RATE), torch.nan)
    for row, length in enumerate(lengths):
        batch[row, :length] = tune[0].roll(2 * row * RATE)[:length]
    out = model(batch, [*lengths, 9 * RATE])
    assert out.key_scores.shape == (*out.path.shape, 24)
    assert out.key[[0, 3, 4]].tolist() == [0, -1, -1]
    assert out.tempo.tolist() == pytest.approx([120, 120, 0, 0, 0], abs=2)
    torch.testing.assert_close(out.key_scores[:4].exp().sum(2), torch.ones_like(out.edges[:4, 1:]))
    for row, length in enumerate(lengths):
        alone = model(batch[row : row + 1, :length])
        assert alone.key == out.key[row] and alone.beat_lengths == out.beat_lengths[row]
        torch.testing.assert_close(alone.tempo[0], out.tempo[row])
        for field in (*KEYS_AND_BEATS, "key_path", "beat_places"):
            count = (out.lengths if field.startswith("key") else out.beat_lengths)[row]
            found, expected = getattr(out, field)[row], getattr(alone, field)[0]
            torch.testing.assert_close(found[:count], expected[:count], atol=0.02, rtol=0)
            assert found.isfinite().all()
        assert (out.key_path[row, out.lengths[row] :] == -1).all()
        assert not out.beat_places[row, out.beat_lengths[row] :].any()


@every_method
def test_a_sample_that_is_no_number_gives_no_chord(name, build, tune):
    model, batch = build(name, inversions=True), tune[:, : 4 * RATE].repeat(4, 1)
    batch[1, 1000], batch[2, -1], batch[3, RATE] = torch.nan, -torch.inf, 1e38
    for scores in (True, False):
        out = model(batch, scores=scores)
        with pytest.warns(InputWarning, match="song [123] of the batch holds a NaN") as caught:
            good, *broken = model.transcriptions(out)
        assert out.finite.tolist() == [True, False, False, False] and len(caught) == 3
        assert set(out.path[1:].flatten().tolist()) <= {-1, 24} and heard(good, 2) == TUNE[:2]
        assert [(list(song), song.key) for song in broken] == [([(0, 4, "X")], None)] * 3


@every_method
def test_a_huge_sample_spoils_only_its_moment(name, build, tune):
    model, batch = build(name), tune.repeat(3, 2, 1)
    batch[0, 0, 0], batch[1, 1, 31 * 1400], batch[2, 0, -1] = 1e9, -1e5, 1e12
    assert [heard(song) for song in model.transcriptions(model(batch))] == [TUNE] * 3
    song = torchchord.transcribe(batch[0], RATE, method=name, device=tune.device)
    assert heard(song) == TUNE


@every_method
def test_gradients_reach_the_waveform_and_stay_finite_on_silence(name, build, tune):
    model = build(name, trainable=True)
    batch = torch.cat([tune[:, : 3 * RATE], tune.new_zeros(2, 3 * RATE)])
    batch[0, RATE : 2 * RATE] = 0
    batch[0, -100:] = torch.nan
    batch.requires_grad_()
    out = model(batch, torch.tensor([3 * RATE - 100, 3 * RATE, 0]))
    (out.scores * torch.rand_like(out.scores)).sum().backward()
    assert batch.grad.isfinite().all()
    assert batch.grad[0, :RATE].abs().sum() > 0 and not batch.grad[0, -100:].any()
    assert (out.path[1, : out.lengths[1]] == 24).all()
    for key, parameter in model.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.any(), key


@every_method
def test_gradients_of_keys_and_beats_reach_the_waveform(name, build, tune):
    batch = torch.cat([tune[:, : 3 * RATE], tune.new_zeros(2, 3 * RATE)])
    batch[0, RATE : 2 * RATE] = 0
    batch[0, -100:] = torch.nan
    out = build(name, beats="auto")(batch.requires_grad_(), [3 * RATE - 100, 3 * RATE, 0])
    for scores in (getattr(out, field) for field in KEYS_AND_BEATS):
        [gradient] = torch.autograd.grad(scores, batch, torch.rand_like(scores), retain_graph=True)
        assert gradient.isfinite().all()
        assert gradient[0, :RATE].any() and not gradient[0, -100:].any()


@every_method
def test_transposing_the_chroma_transposes_the_chords(name, build, tune):
    model = build(name)
    frames = model.features(tune).with_notes(None)
    moved = frames.with_values(frames.values.unflatten(2, (-1, 12)).roll(5, 3).flatten(2))
    plain, up = model.decode(frames), model.decode(moved)
    for before, after in ((plain.scores, up.scores), (plain.key_scores, up.key_scores)):
        expected = before[..., :24].unflatten(2, (2, 12)).roll(5, 3).flatten(2)
        torch.testing.assert_close(after[..., :24].exp(), expected.exp(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["pcr-gamma", DEFAULT_METHOD])
def test_transposing_the_audio_transposes_the_chords(name):
    song = torchchord.transcribe(play(cents=200), RATE, method=name)
    assert heard(song) == ["D:maj", "B:min", "G:maj", "A:maj"]


@pytest.mark.parametrize("rate", [44100, 48000])
def test_changes_land_within_one_hop(rate):
    triads = np.random.default_rng(0).permutation(torchchord.chords.vocabulary_labels()[:24])
    labels = TUNE + [label for label in triads.tolist() if label not in TUNE]
    song = torchchord.transcribe(play(labels, rate=rate, pulse=None), rate, method="pcr-gamma")
    assert song.labels == labels
    assert (
        np.abs(song.intervals[1:, 0] - 2 * np.arange(1, 24)).max()
        <= torchchord.features.CQTChroma(rate).hop + 1e-4
    )


class RepeatableCounter(Counter):
    """Refuses the operations that CUDA does with atomic additions, whose order varies."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert not re.search("index_add|scatter_add|(index|scatter)_reduce", str(function))
        return super().__torch_dispatch__(function, types, args, kwargs)


def operations_on_fake_cuda(name, songs, seconds, **options):
    model = torchchord.recognizer(name, sample_rate=RATE, **options)
    with FakeTensorMode():
        for module in model.modules():
            for store in (module._parameters, module._buffers):
                for key, tensor in store.items():
                    if tensor is not None:
                        store[key] = torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")
        waveforms = torch.empty(songs, seconds * RATE, device="cuda")
        lengths = torch.empty(songs, dtype=torch.long, device="cuda")
        with RepeatableCounter() as counter:
            out = model(waveforms, lengths)
    assert {t.device.type for t in vars(out).values() if torch.is_tensor(t)} == {"cuda"}
    return counter.count


@needs_cuda_build
@every_method
def test_runs_on_a_fake_gpu_with_work_that_does_not_grow_with_the_batch(name):
    for beats in (None, "auto"):
        few, many = (operations_on_fake_cuda(name, songs, 4, beats=beats) for songs in (2, 9))
        assert few == many


@needs_cuda_build
@pytest.mark.parametrize(
    ("name", "vocabulary", "most"),
    [(DEFAULT_METHOD, "majmin", 1500), (DEFAULT_METHOD, "full", 1500), ("hmm", "majmin", 2000)],
)
def test_four_minute_songs_take_few_operations(name, vocabulary, most):
    few, many = (operations_on_fake_cuda(name, n, 240, vocabulary=vocabulary) for n in (2, 32))
    assert few == many < most


def autocast(like):
    return torch.autocast(like.device.type, torch.bfloat16 if like.is_cpu else torch.float16)


class TF32(TorchDispatchMode):
    """Rounds the inputs of matrix products to 10 bits, as NVIDIA's tensor cores do."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kind = function.overloadpacket.__name__.rstrip("_")
        factors = {
            "mm": (0, 1),
            "bmm": (0, 1),
            "convolution": (0, 1),
            "addmm": (1, 2),
            "baddbmm": (1, 2),
        }
        args = [
            ((a.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
            if i in factors.get(kind, ())
            else a
            for i, a in enumerate(args)
        ]
        return function(*args, **(kwargs or {}))


@every_method
@torch.no_grad()
def test_results_hold_at_lower_and_higher_precision(name, build, tune):
    model = build(name)
    exact = model(tune)
    with TF32():
        rounded = model(tune)
    with autocast(tune):
        mixed = model(tune)
    double = model.cpu().double()(tune.cpu().double())  # MPS has no float64
    assert (mixed.scores.dtype, double.scores.dtype) == (torch.float32, torch.float64)
    assert not torch.equal(rounded.scores, exact.scores)
    for other in (rounded, mixed, double):
        assert (other.path.cpu() == exact.path.cpu()).float().mean() > 0.97
        assert (other.scores.exp().cpu() - exact.scores.exp().cpu()).abs().mean() < 2e-3


@pytest.mark.parametrize("name", ["pcr-gamma", DEFAULT_METHOD])
@torch.no_grad()
def test_keys_and_beats_hold_at_lower_and_higher_precision(name, build, tune):
    model = build(name, beats="auto")
    exact = model(tune)
    with TF32():
        rounded = model(tune)
    with autocast(tune):
        mixed = model(tune)
    double = model.cpu().double()(tune.cpu().double())
    for other, dtype in ((rounded, torch.float32), (mixed, torch.float32), (double, torch.float64)):
        assert int(other.key) == 0 and float(other.tempo) == pytest.approx(120, abs=1)
        for field in KEYS_AND_BEATS:
            found, expected = getattr(other, field).cpu(), getattr(exact, field).cpu()
            assert found.dtype == dtype and distance(found, expected) < 0.02


@every_method
@pytest.mark.parametrize("unit", ["segments", "beats"])
def test_takes_boundaries_under_autocast(name, unit, build, tune):
    model, cuts = build(name, trainable=True), Boundaries.from_times([[2, 4, 6]], unit=unit)
    with autocast(tune):
        mixed = model(tune, segments=cuts)
    mixed.scores[..., 0].sum().backward()
    assert torch.equal(mixed.path, model(tune, segments=cuts).path)


class Unrepeatable(TorchDispatchMode):
    """Raises where CUDA would under ``torch.use_deterministic_algorithms``, by that one's list."""

    REFUSED = re.compile(
        r"aten\.((nan)?median\.dim|kthvalue|put|histc|bincount|scatter_reduce|max_unpool|nll_loss"
        r"|.*(linear1d|reflection_pad.d|adaptive_.*|fractional_.*|grid_sampler_.d)_backward)"
    )

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert not self.REFUSED.match(str(function)), function
        return function(*args, **(kwargs or {}))


@every_method
def test_trains_with_deterministic_algorithms(name, build, tune, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    model, gradients = build(name, trainable=True), []
    torch.use_deterministic_algorithms(True)
    try:
        for segments in (None, None, Boundaries.from_times([[1, 2]])):
            clip = tune[:, : 3 * RATE].clone().requires_grad_()
            with Unrepeatable():
                out = model(clip, segments=segments)
                (out.scores + out.key_scores[..., :1])[..., 0].sum().backward()
            gradients.append(clip.grad)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(gradients[0], gradients[1])


@every_method
@torch.no_grad()
def test_is_an_ordinary_module(name, build, tune):
    model, clip = build(name, trainable=True), tune[:, : 3 * RATE]
    for parameter in model.parameters():
        parameter.mul_(1.01)
    loaded = build(name, trainable=True)
    loaded.load_state_dict(model.state_dict())
    expected = model.train()(clip).scores
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded, model.eval()):
        assert torch.equal(twin(clip).scores, expected)


FRONT_ENDS = "CQT Notes CQTChroma ReferenceChroma NNLSChroma NoteChroma BeatChroma".split()
WITH_BEATS = [
    f"{method} {field}" for method in ("pcr-gamma", DEFAULT_METHOD) for field in KEYS_AND_BEATS[::2]
]
every_module = pytest.mark.parametrize("name", [*METHODS, *FRONT_ENDS, "ChordLoss", *WITH_BEATS])
CLIP = TUNE_WITH_NOISE[:, RATE : 3 * RATE]


def module_named(name):
    if name in WITH_BEATS:
        method, field = name.split()
        model = torchchord.recognizer(method, sample_rate=RATE, beats="auto")
        model.checked_field = field
        return model
    if name in METHODS:
        return torchchord.recognizer(name, sample_rate=RATE)
    return training.ChordLoss(RATE).eval() if name == "ChordLoss" else getattr(features, name)(RATE)


def output_of(module, clip):
    if isinstance(module, training.ChordLoss):
        return module(clip, [timed(TUNE[:2], 1)])
    out = module(clip)
    return (
        out.values
        if isinstance(out, Frames)
        else getattr(out, vars(module).get("checked_field", "scores"))
    )


def distance(found, expected):
    return float(((found - expected).norm() / expected.norm()).detach())


def check_transforms(function, point):
    """Every way to a derivative of a scalar ``function`` must agree with ``backward``."""
    points = torch.stack([point, point.flip(-1)]).requires_grad_()
    (gradients,) = torch.autograd.grad(sum(map(function, points)), points)
    points, gradient = points.detach(), gradients[0]
    slope = gradient.square().sum()
    assert slope > 0 and distance(torch.func.grad(function)(point), gradient) < 1e-3
    mapped = torch.func.grad(lambda batch: torch.vmap(function)(batch).sum())(points)
    assert distance(mapped, gradients) < 1e-3
    along = torch.func.jacfwd(lambda step: function(point + step * gradient))(point.new_zeros(()))
    assert distance(along, slope) < 1e-3
    with torch.no_grad(), forward_ad.dual_level():
        dual = function(forward_ad.make_dual(point, gradient))
        assert distance(forward_ad.unpack_dual(dual).tangent, slope) < 1e-3


@every_module
@pytest.mark.filterwarnings("ignore:.*(jit.script|searchsorted|batching rule)")
def test_function_transforms_agree_with_the_backward_pass(name, device, monkeypatch):
    # cuDNN rounds to TF32 for some shapes only, and ``vmap`` changes the shapes.
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    module, clip = module_named(name).to(device), CLIP.to(device)
    weights = torch.rand_like(output_of(module, clip))
    check_transforms(lambda clip: (output_of(module, clip) * weights).sum(), clip)


@pytest.mark.filterwarnings("ignore:.*jit.script")
@pytest.mark.parametrize("name", ["frame", "sequence", "alignment"])
def test_losses_have_right_first_and_second_derivatives(name):
    labels, lengths = ["C:maj", "F:maj", "G:maj", "N"], torch.tensor([7, 4])
    targets = torch.tensor([[0, 0, 1, -100, 2, 2, 3], [1, 1, 0, 0, -100, -100, -100]])
    transitions, charts = temporal.uniform_transitions(4), [["C", "F", "G"], ["F", "Bb"]]
    loss = {
        "frame": lambda scores: training.frame_loss(scores, targets),
        "sequence": lambda scores: training.sequence_loss(scores, targets, transitions, lengths),
        "alignment": lambda scores: training.alignment_loss(scores, charts, labels, lengths),
    }[name]
    scores = 3 * torch.randn(2, 7, 4, dtype=torch.float64)
    check_transforms(loss, scores)
    hessian = torch.autograd.functional.hessian(loss, scores)
    torch.testing.assert_close(torch.func.hessian(loss)(scores), hessian)
    assert torch.autograd.gradcheck(loss, scores.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, scores, fast_mode=True)


@pytest.mark.parametrize("name", ["CQT", "pcr-gamma", DEFAULT_METHOD])
def test_vmap_takes_a_length_for_each_song(name):
    module, lengths = module_named(name), torch.tensor([2 * RATE, RATE])

    def edges(clips, lengths):
        return module(clips, lengths).edges

    mapped = torch.vmap(edges)(CLIP.expand(2, 1, -1), lengths[:, None])
    assert torch.equal(mapped[:, 0], edges(CLIP.expand(2, -1), lengths))
    with pytest.raises(UsageError, match="lengths must lie"):
        torch.vmap(edges)(CLIP.expand(2, 1, -1), 2 * lengths[:, None])


@every_module
@torch.no_grad()
def test_comes_back_from_the_meta_device(name, device):
    module, clip = module_named(name).to(device), CLIP.to(device)
    expected, state = output_of(module, clip), module.state_dict()
    with torch.device("meta"):
        built = module_named(name)
    assert all(tensor.is_meta for tensor in (*built.parameters(), *built.buffers()))
    assigned, by_part, moved = copy.deepcopy(built), copy.deepcopy(built), module.to("meta")
    assigned.load_state_dict(state, assign=True)
    for part in by_part.modules():  # as FSDP does
        part.to_empty(device=device, recurse=False)
    for twin in (built.to_empty(device=device), moved.to_empty(device=device), by_part):
        twin.load_state_dict(state)
        assert torch.equal(output_of(twin, clip), expected)
    if not (state and isinstance(assigned, torchchord.Recognizer)):
        assigned.to(device)
    assert torch.equal(output_of(assigned, clip), expected)


@every_module
@torch.no_grad()
def test_follows_the_default_dtype(name):
    module = module_named(name)
    expected = output_of(module, CLIP)
    for dtype, tolerance in ((torch.float64, 1e-4), (torch.bfloat16, 0.1)):
        with default_dtype(dtype):
            built = module_named(name)
            assert distance(output_of(built, CLIP.to(dtype)), expected) < tolerance
            assert distance(output_of(module, CLIP), expected) < 1e-6
        assert {t.dtype for t in built.buffers() if t.is_floating_point()} == {dtype}


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_python_calls_ignore_the_default_dtype(dtype):
    def results():
        keys._finder.cache_clear()
        songs = [
            torchchord.transcribe(play(), RATE, beats="auto", vocabulary="full", inversions=True),
            torchchord.transcribe(play(), RATE, method="hmm"),
            torchchord.align(play(), TUNE, sample_rate=RATE),
        ]
        resampled = features.CQT(16000).float()(TUNE_WITH_NOISE[:, :100_001], sample_rate=RATE)
        live = torchchord.Listener(RATE).push(play())
        return [(list(song), song.key) for song in songs], len(live), float(resampled.durations)

    with default_dtype(dtype):
        found = results()
    assert found == results()


@every_method
def test_stays_valid_after_a_wild_optimiser_step(name, build, tune):
    model = build(name, trainable=True)
    with torch.no_grad():
        for key, parameter in model.named_parameters():
            if name != "neural" or not key.startswith("scorer"):
                parameter.add_(300 * torch.randn_like(parameter))
    assert model(tune[:, : 3 * RATE]).scores.isfinite().all()


@every_method
def test_labels_the_users_segments_each_on_its_own(name, build, device):
    labels = ["C:maj"] * 3 + ["F#:min"] + ["C:maj"] * 3
    model = build(name)
    segments = Boundaries.from_times([0.75 * np.arange(8)])
    out = model(
        torch.from_numpy(play(labels, 0.75, pulse=None))[None].to(device), segments=segments
    )
    assert [model.labels[i] for i in out.path[0, : out.lengths[0]]] == labels
    assert out.edges[0, :7].tolist() == [0.75 * i for i in range(7)]


@every_method
def test_decodes_chroma_that_comes_without_audio(name, build, tune):
    chroma = (
        torchchord.features.NNLSChroma(RATE).to(tune.device)(tune).values.repeat_interleave(2, 1)
    )
    model = build(name)
    out = model.decode(Frames.from_hop(chroma, hop=2048 / 44100))
    assert heard(model.transcriptions(out)[0]) == TUNE


@every_method
def test_serves_a_vocabulary_or_says_that_it_cannot(name, build, tune):
    if name == "dncof":
        with pytest.raises(UsageError, match="triads"):
            build(name, vocabulary="sevenths")
        return
    for vocabulary, size in (("sevenths", 61), ("full", 169), (["C", "Am", "F", "G"], 5)):
        model = build(name, vocabulary=vocabulary)
        out = model(tune[:, : 3 * RATE])
        assert out.scores.shape[2] == len(model.labels) == size
    assert model.labels[out.path[0, 1]] == "C:maj"


@pytest.mark.parametrize("name", ["prior-hmm", "neural"])
def test_hears_sevenths_and_inversions(name):
    sevenths = ["D:min7", "G:7", "C:maj", "F:maj"]
    assert (
        heard(torchchord.transcribe(play(sevenths), RATE, method=name, vocabulary="sevenths"))
        == sevenths
    )
    inverted = ["F:maj", "C:maj/3", "D:min", "G:maj"]
    assert (
        heard(torchchord.transcribe(play(inverted), RATE, method=name, inversions=True)) == inverted
    )


@pytest.mark.parametrize("name", ["prior-hmm", "neural"])
@pytest.mark.parametrize("sound", ["drums", "applause", "noise"])
def test_unpitched_sound_is_no_chord(name, sound):
    from support import timed

    from torchchord.cli.synthesis import band, instruments

    rng = np.random.default_rng(1)
    audio = {
        "drums": lambda: band.perform(timed(), RATE, 10**6, ensemble="drums"),
        "applause": lambda: instruments.applause(8 * RATE, RATE, rng),
        "noise": lambda: rng.normal(size=8 * RATE),
    }[sound]()
    song = torchchord.transcribe(
        np.r_[play(), 0.5 * audio / np.abs(audio).max()], RATE, method=name
    )
    assert heard(song, 8) == TUNE + ["N"] * 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "nope"}, "choose from pcr-gamma"),
        ({"method": "pcr-gamma", "gamma": 1}, "its options are .*beta"),
        ({"method": "pcr-gamma", "beta": -1}, "beta must be a number from"),
        ({"method": "pcr-gamma", "beta": float("nan")}, "beta must be"),
        ({"method": "histogram", "window": 2.5}, "whole number"),
        ({"method": "dncof", "correction": "all"}, "one of none, dncof, combined"),
        ({"method": "hmm", "trainable": "taps"}, "any of fold, transitions"),
        ({"vocabulary": "jazz"}, "majmin, sevenths, full"),
        ({"method": "histogram", "vocabulary": ["5"]}, "do not know 5"),
        ({"sample_rate": 100}, "limits of 2000"),
    ],
)
def test_wrong_options_list_the_right_ones(arguments, message):
    with pytest.raises(UsageError, match=message):
        torchchord.recognizer(**arguments)
