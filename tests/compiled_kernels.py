"""Each Triton kernel compiles for an A100 (sm_80) and spills no register: `make kernels`.

No card or driver is needed. Sweeps run on the meta device, and each launch that they would make
is compiled just as Triton would compile it. This needs ``TRITON_INTERPRET=0``.
"""

import re
import subprocess
from types import SimpleNamespace

import torch
import triton
from kernel_support import each_dtype, each_move_once
from sampler_support import normals, spec
from triton.backends.compiler import GPUTarget

from experiments.benchmark_device import AIRLINE, Operations, on_meta
from tvsarma_torch.ops import fusion
from tvsarma_torch.ops.triton.launch import KERNELS, flat_arrays, read_constants
from tvsarma_torch.samplers import prepare

A100 = SimpleNamespace(
    get_current_device=lambda: 0,
    get_current_stream=lambda device: 0,
    get_current_target=lambda: GPUTarget("cuda", 80, 32),
)
# The airline model, and models as wide as the kernels go: 8 paths, and an MA factor of order 7.
CASES = [
    ("exact", AIRLINE),
    ("exact", spec((1, 0, 3), (1, 0, 2, 12), mean="varying", volatility="dsp", errors="student")),
    ("exact", spec((1, 0, 7))),
    ("ffbsx", spec((2, 0, 2), (2, 0, 2, 12), volatility="sv")),
]


class Launches(Operations):
    """Keeps every launch, and one of each kernel for each value of its constants."""

    def __init__(self):
        super().__init__()
        self.launches, self.every = {}, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.name() in KERNELS:
            self.launches.setdefault((func.name(), args[3]), args[0] + args[1])
            self.every.append((func.name(), args[3], args[0] + args[1]))
        return super().__torch_dispatch__(func, types, args, kwargs)


def compiled(name, constants, tensors):
    arguments, settings = flat_arrays(tensors), read_constants(constants)
    return KERNELS[name].function.warmup(*arguments, grid=(1,), **settings)


def spilled_bytes(ptx, folder):
    (folder / "kernel.ptx").write_text(ptx)
    command = [triton.knobs.nvidia.ptxas.path, "-v", "--gpu-name=sm_80", "kernel.ptx"]
    report = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stderr
    counts = re.findall(r"(\d+) bytes spill", report)
    assert counts, report
    return sum(map(int, counts))


@each_dtype
def test_each_kernel_compiles_for_sm_80_with_no_spills(dtype, tmp_path):
    triton.runtime.driver.set_active(A100)
    with fusion.kernels_on("meta"), Launches() as seen:
        for name, model in CASES:
            sampler = each_move_once(on_meta(name, prepare(model, normals(0, 3, 255), dtype=dtype)))
            sampler.step(sampler.init(torch.arange(3)))
    assert not fusion._failed
    for name in fusion.FUSED:
        fusion.kernel_of(name)
    assert {name for name, _ in seen.launches} == set(KERNELS)
    spills = {}
    for (name, constants), tensors in seen.launches.items():
        code = compiled(name, constants, tensors).asm
        assert code["cubin"]
        spills[name, constants] = spilled_bytes(code["ptx"], tmp_path)
    assert {launch: size for launch, size in spills.items() if size} == {}


def test_another_count_of_lanes_or_times_compiles_nothing():
    triton.runtime.driver.set_active(A100)
    binaries = []
    for lanes, length in ((3, 255), (1, 255), (16, 255), (4097, 269)):
        y = normals(0, 1, length)
        problem = prepare(AIRLINE, y, dtype=torch.float32).take(torch.zeros(lanes, dtype=int))
        with fusion.kernels_on("meta"), Launches() as seen:
            sampler = each_move_once(on_meta("exact", problem))
            sampler.step(sampler.init(torch.arange(lanes)))
        binaries.append({compiled(*launch).hash for launch in seen.every})
    assert all(own <= binaries[0] for own in binaries[1:])
