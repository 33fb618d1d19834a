"""Opening pickles, including those of earlier releases, which name modules that have moved."""

from __future__ import annotations

import contextlib
import gc
import inspect
import io
import os
import pickle
import types
import weakref
from typing import IO, Any

import torch
from torch import nn

import torchchord
from torchchord.core.errors import bad_file, first_line
from torchchord.core.pickling import RebuiltModule, first_float, rebuild
from torchchord.core.public import is_private
from torchchord.dsp.fourier import fourier_framing


def load(path: str | os.PathLike[str] | IO[bytes], map_location: Any = None) -> Any:
    """Open what ``torch.save`` or ``pickle.dump`` wrote, with this release or an earlier one.

    The file may hold a recogniser, any other public module or value, or objects of your own that
    contain them. Your own classes must be importable.

    **A pickle can run any code when it is opened, so open only files that you trust.** To share a
    model, use :func:`save_weights`: ``recognizer(weights=...)`` runs no pickle.

    Args:
        path: of the file, or a binary file object that can seek.
        map_location: where the tensors go, as for ``torch.load``.
    """
    if isinstance(path, str | os.PathLike):
        try:
            with open(path, "rb") as file:
                return load(file, map_location)
        except OSError as error:
            raise bad_file(path, error) from error
    name, stand_ins = getattr(path, "name", "the file object"), weakref.WeakSet[type]()
    try:
        result = _unpickle(path, map_location, stand_ins)
    except Exception as error:  # Unpickling may raise anything.
        raise bad_file(name, f"cannot be opened as a pickle: {first_line(error)}") from error
    if stand_ins:
        gc.collect()  # After this, only the stand-ins that the result still holds are left.
    if lost := sorted(kind.__name__ for kind in stand_ins):
        raise bad_file(name, f"holds private parts that this release lacks: {', '.join(lost)}")
    return result


class _StandIn(nn.Module):
    """Takes the place of a private class or function that is gone, and keeps its state."""

    def __new__(cls, *fields: Any) -> _StandIn:
        stand_in = super().__new__(cls)
        if fields:  # Unpickling a named tuple passes its fields to __new__.
            vars(stand_in)["fields"] = fields
        return stand_in

    # An old CQT pickle refers to ``bins.layout`` or ``bins.framing``, so both names must exist.
    layout = framing = nn.Module


def _public_name(name: str) -> Any:
    packages = "chords evaluation features io scoring temporal training".split()
    for package in (torchchord, *(getattr(torchchord, package) for package in packages)):
        if name in package.__all__:
            return getattr(package, name)
    return None


def _unpickle(file: IO[bytes], map_location: Any, stand_ins: weakref.WeakSet[type]) -> Any:
    objects: list[Any] = []

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if (module, name) == ("torch.storage", "_load_from_bytes"):  # from pickle.dump
                return lambda data: torch.load(io.BytesIO(data), map_location, weights_only=False)
            if module.partition(".")[0] != "torchchord":
                return super().find_class(module, name)
            with contextlib.suppress(ImportError, AttributeError):
                return _public_name(name) or super().find_class(module, name)
            stand_ins.add(stand_in := type(name, (_StandIn,), {}))
            return stand_in

        def load(self) -> Any:
            result = super().load()
            objects.extend(self.memo.copy().values())  # type: ignore[attr-defined]
            return result

    # torch.save writes a zip archive, or on request a series of pickles that starts with a number.
    start = file.tell()
    is_zip = file.read(2) == b"PK"
    file.seek(start)
    result = None if is_zip else Unpickler(file).load()
    if is_zip or (type(result) is int and result == torch.serialization.MAGIC_NUMBER):
        file.seek(start)
        pickle_module = types.ModuleType("pickle")
        vars(pickle_module).update(Unpickler=Unpickler, load=pickle.load)
        result = torch.load(file, map_location, pickle_module, weights_only=False)
    for module in objects:
        if isinstance(module, nn.Module):
            _upgrade(module)
    return result


def _upgrade(module: nn.Module) -> None:
    """Give a module from an earlier release the attributes and parts that it has today."""
    state = vars(module)
    if isinstance(module, torchchord.Recognizer):
        state.setdefault("fine_edges", False)
        state.setdefault("recipe", state.pop("_recipe", None))
        # Recognizer now does the work of our own load hook. The user's hooks stay.
        for key, wrapped in list((hooks := state["_load_state_dict_pre_hooks"]).items()):
            if is_private(wrapped.hook):
                del hooks[key]
    elif isinstance(module, torchchord.temporal.HMM):
        state.setdefault("marginals", True)
    elif isinstance(module, torchchord.temporal.MergeChords) and "scored" in state:
        state["labels_taken"] = state.pop("scored")
    elif isinstance(module, RebuiltModule) and module.built_by is None:
        ours = (kind for kind in type(module).__mro__ if _public_name(kind.__name__) is kind)
        if (kind := next(ours, None)) and issubclass(kind, RebuiltModule):
            found, takes = _arguments(module), inspect.signature(kind).parameters
            module.built_by = kind, {name: found[name] for name in takes if name in found}
            _drop_retired_parts(module)
            rebuild(module, first_float(module))


def _arguments(module: Any) -> dict[str, Any]:
    """The arguments that decide a module's private parts. Its stored state supplies the rest."""
    if hasattr(module, "mixers"):
        return {
            "channels": module.mixers.shape[1],
            "dilations": tuple(layer.dilation for layer in module.layers),
            "repeats": getattr(module, "repeats", None) is not None,
        }
    if not hasattr(module, "sample_rate"):
        return {}
    rule = getattr(module, "framing_rule", None) or getattr(module, "layout_rule", None)
    rate = None if vars(module).pop("_assumes_rate", False) else module.sample_rate
    found = {"sample_rate": rate, **getattr(rule, "keywords", {})}
    semitones = getattr(module, "fixed_tuning", None)
    if isinstance(module, torchchord.features.CQT):
        *sizes, semitones = getattr(module.bins, "fields", module.bins)
        found.update(zip(("lowest_note", "octaves", "bins_per_octave"), sizes, strict=True))
    if rule is None and isinstance(module, torchchord.features.NNLSChroma):
        # The first release kept only the lead, of which the lag is a part.
        unlagged = fourier_framing(module.sample_rate)
        found["lag"] = min(0.1, (vars(module)["lead"] - unlagged.lead) / unlagged.rate)
    return found if semitones is None else found | {"tuning": 440 * 2 ** (semitones / 12)}


def _drop_retired_parts(module: Any) -> None:
    """Remove what the constructor now makes in another form."""
    for name in ("layout", "layout_rule", "decimator", "halve"):
        if is_private(getattr(module, name, None)):
            delattr(module, name)
    if isinstance(module, torchchord.scoring.NoteNetwork):
        # An old pickle lacks the vocabulary. Its ``repeats`` treated each label as its own triad,
        # so the identity matrix keeps its results.
        labels = torch.ones_like(module.merge[0])
        module.register_buffer("triads", labels.diag(), persistent=False)
    for part in module.modules():
        if type(part).__name__ in ("NoteReader", "OnsetBands", "PitchConv", "Repeats"):
            vars(part)["_buffers"].clear()
    if "band_rows" in vars(module):  # an NNLSChroma of the first release
        for band in range(len(vars(module).pop("band_rows"))):
            delattr(module, f"band{band}")
    if hasattr(module, "onset_window"):
        # The first release's window had 512 samples at any rate. Today's is shorter under 8 kHz.
        module.bands = nn.Module().train(module.training)
        module.bands.start = max(0, module.lead - len(module.onset_window) // 2)
        for old, new in (("onset_window", "window"), ("mel", "mel")):
            module.bands.register_buffer(new, getattr(module, old), persistent=False)
            delattr(module, old)
