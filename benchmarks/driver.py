"""Run a workload in a process of its own."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent


def measure(script, *arguments, python=sys.executable, threads=None):
    """What the workload reports, and the wall time of its whole process."""
    limits = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS") if threads else ()
    environment = os.environ | dict.fromkeys(limits, str(threads))
    command = [python, HERE / script, *map(str, arguments)]
    start = time.perf_counter()
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1]) | {"process": time.perf_counter() - start}


def peer_works(python):
    return Path(python).exists() and not subprocess.run([python, "-c", "import qmeq"]).returncode


def cost(result):
    return f"{result['seconds']:.3g} s, {result['memory'] / 2**20:,.0f} MB"


def print_table(title, header, rows):
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_machine():
    import numpy
    import scipy
    from threadpoolctl import threadpool_info

    kernels = {
        f"{pool['internal_api']} {pool.get('architecture', '')}" for pool in threadpool_info()
    }
    print(
        f"{platform.machine()}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"NumPy {numpy.__version__}, SciPy {scipy.__version__}, {', '.join(sorted(kernels))}"
    )
