"""The front end of the default method."""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.core.frames import Frames
from torchchord.core.options import ASSUMED_RATE, Trainable
from torchchord.core.tensors import TINY, register
from torchchord.features.front_end import finished
from torchchord.features.nnls import NNLSChroma, gains_and_gate
from torchchord.features.notes import BINS
from torchchord.features.tuning import follow_tuning, ripple_basis, tuning_window
from torchchord.kernels.blocks import in_blocks

#: Only frames 80 dB under the song's mean are silenced: a network tells a quiet intro from noise.
_GATE = 1e-4


class NoteChroma(NNLSChroma):
    """:class:`NNLSChroma` that also gives its ``notes``, and whose tuning follows the recording.

    Each frame counts the same whatever its level. Arguments are as there.
    """

    ripple: Tensor
    around: Tensor

    def __init__(
        self,
        sample_rate: int = ASSUMED_RATE,
        *,
        iterations: int = 10,
        lag: float = 0.0,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        super().__init__(
            sample_rate, iterations=iterations, lag=lag, tuning=tuning, trainable=trainable
        )
        register(self, "ripple", ripple_basis(BINS))
        register(self, "around", tuning_window())

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        values = spectrum.values
        gains, gate = gains_and_gate(spectrum, _GATE)
        if self.fixed_tuning is None:
            ripples, sums = (values @ self.ripple.to(values.dtype)).split(2, 2)
            window = self.around.to(values.dtype)
            tuning, overall = follow_tuning(ripples / (sums + TINY), gate, window)
        else:
            overall = self._tuning(values, spectrum.lengths, gains)
            tuning = overall[:, None].expand(values.shape[:2])
        gates = torch.stack([gate, gate * gains], 2)
        notes = in_blocks(self._gated_notes, 2048, values, 3 * tuning, gates)
        return finished(spectrum, self._fold(notes[:, :, 0]), overall, notes)

    def _gated_notes(self, spectrum: Tensor, shift: Tensor, gates: Tensor) -> Tensor:
        return torch.stack(self._notes(spectrum, shift), 2) * gates
