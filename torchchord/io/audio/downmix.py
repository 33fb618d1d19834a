"""From any channels to one, without letting opposite phases cancel."""

from __future__ import annotations

import numpy as np

#: Phases are compared on every so many samples. A prime, so that no steady tone hides between.
_STRIDE = 509
#: What the earlier blocks still count, so that one odd block does not turn a channel over.
_MEMORY = 0.7


def _signed_sum(block: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """A new float32 array: the first channel, with each other one added or taken away."""
    joins = [np.add if sign > 0 else np.subtract for sign in signs[1:]]
    if block.shape[1] == 2 and block.dtype == "<i2" and block.flags.c_contiguous:
        # Shifting both halves out of one 32-bit word vectorises, which striding does not.
        pairs = block.view("<i4")[:, 0]
        left = pairs << 16
        left >>= 16
        return joins[0](left, pairs >> 16, out=left).astype(np.float32)
    mono = block[:, 0].astype(np.float32)
    for channel, join in enumerate(joins, 1):
        join(mono, block[:, channel], out=mono, dtype=np.float32, casting="unsafe")
    return mono


class Downmix:
    """The mean of the channels of consecutive blocks, each turned to agree with the loudest."""

    def __init__(self) -> None:
        self._agreement = np.zeros(0)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """(samples, channels) of any number type to (samples,) float32 at a full scale of 1."""
        channels = block.shape[1]
        scale = 2.0 ** (1 - 8 * block.itemsize) if block.dtype.kind in "iu" else 1.0
        with np.errstate(all="ignore"):  # the caller reports samples that are not finite
            signs = np.ones(1)
            if channels > 1:
                signs = self._updated_signs(block[:: _STRIDE if len(block) > 1 << 14 else 1])
            mono = _signed_sum(block, signs * signs[0])
            if block.dtype.kind == "u":
                mono -= np.float32((signs * signs[0]).sum() / scale)
            mono *= np.float32(signs[0] * scale / channels)
        return mono

    def _updated_signs(self, probe: np.ndarray) -> np.ndarray:
        if len(self._agreement) != probe.shape[1]:
            self._agreement = np.zeros(probe.shape[1])
        centred = np.ascontiguousarray(probe.T, dtype=np.float64)
        centred -= centred.mean(1, keepdims=True)
        power = np.einsum("cn,cn->c", centred, centred)
        lead = int(power.argmax())
        turned = -1 if self._agreement[lead] < 0 else 1
        latest = np.einsum("cn,n->c", centred, centred[lead]) * turned
        self._agreement = _MEMORY * self._agreement + latest
        return np.where(self._agreement < 0, -1.0, 1.0)
