"""What NVIDIA's assembler makes of the GPU's kernel. It needs no GPU."""

import importlib.metadata
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

from htjax.engine import primitive
from htjax.engine.backends.kernel import building

ARCHITECTURES = 75, 80, 90


def job_of(solve, draws):
    """What `solve(draws, None)` asks the engine to integrate."""
    with mock.patch.object(primitive, "integrate", wraps=primitive.integrate) as spy:
        solve(draws, None)
    return spy.call_args.args[0]


def compiled_for(job, architecture, folder, *, use_ptx):
    module, options = building.kernel(job, "gpu").module, {"module_dir": folder, "use_ptx": use_ptx}
    with building.quiet():
        return building.warp().compile_aot_module(module, arch=architecture, **options)[0]


def usage(job, architecture):
    """The registers of a thread, and the bytes that it spills."""
    files = importlib.metadata.files("nvidia-cuda-nvcc")
    ptxas = next(x for x in files if x.stem == "ptxas").locate()
    with tempfile.TemporaryDirectory() as folder:
        source = compiled_for(job, architecture, folder, use_ptx=True)
        command = (
            ptxas,
            "-v",
            f"-arch=sm_{architecture}",
            source,
            "-o",
            Path(folder, "kernel.cubin"),
        )
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    patterns = {
        "Registers": r"Used (\d+) registers",
        "Bytes spilled": r"(\d+) bytes spill stores",
        "Bytes reloaded": r"(\d+) bytes spill loads",
    }
    return {name: max(map(int, re.findall(x, said))) for name, x in patterns.items()}
