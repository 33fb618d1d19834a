"""The Triton kernels compile for real GPUs, on a machine that has none."""

import os

import pytest
from support import python

COMPILE = """
import triton
from triton.backends.compiler import GPUTarget
from torchchord.kernels.gpu import beats, chains

sizes = ["time", "states", "table_stride", "size", "gaps", "nearest", "count", "shortest", "slots"]
types = dict.fromkeys(sizes, "i32") | dict.fromkeys(["most", "start", "restart"], "fp32")
types |= {"pointers": "*i32"} | dict.fromkeys(["lengths", "path", "previous", "reached"], "*i64")
cases = [(beats.best_chains_kernel, {"FRAMES": 8, "GAPS": 128}, 4)]
for name in ("best_path", "forward_pass", "forward_gradients"):
    kernel = getattr(chains, f"{name}_kernel")
    for states, sticky in ((25, False), (169, False), (169, True)):
        cases.append((kernel, chains.constants(states, sticky), 1 if sticky else 4))
# The periods of a free tempo, of 30 beats a minute, and of 320.
cases += [(beats.beat_totals_kernel, beats.tile_shape(count), beats.WARPS) for count in (42, 28, 2)]
# The fewest ways into a beat, and the most: those of 16 beats to a bar.
cases += [(beats.beat_path_kernel, {"WAYS": ways}, 4) for ways in (8, 2048)]
for kernel, constants, warps in cases:
    signature = {name: types.get(name, "*fp32") for name in kernel.arg_names}
    signature |= dict.fromkeys(constants, "constexpr")
    source = triton.compiler.ASTSource(kernel, signature, constants)
    built = triton.compile(source, GPUTarget("cuda", %d, 32), {"num_warps": warps})
    print(len(built.asm["cubin"]) > 1000 and built.metadata.shared <= 48 * 1024)
"""


@pytest.mark.parametrize("capability", [61, 75, 80, 90])
@pytest.mark.slow
def test_the_triton_kernels_compile(capability, tmp_path):
    """They also fit in the shared memory that every GPU has."""
    pytest.importorskip("triton")
    kept = {name: value for name, value in os.environ.items() if not name.startswith("TRITON_")}
    built = python(COMPILE % capability, env=kept | {"TRITON_CACHE_DIR": str(tmp_path)})
    assert built.split() == ["True"] * 15
