"""Start Python, alone or under mpiexec."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def start(*arguments, ranks=1, cwd=ROOT):
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    mpi = [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks > 1 else []
    # What this process's own MPI start-up left behind would make the child join its job.
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "PMI_"))
    }
    paths = [str(ROOT), str(ROOT / "tests" / "helpers"), os.environ.get("PYTHONPATH")]
    environment |= {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "OMP_NUM_THREADS": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    if ranks > os.cpu_count():  # a waiting rank must give its core up
        environment |= {
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
        }
    command = [*mpi, sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(
        command, cwd=cwd, env=environment, text=True, start_new_session=True, **pipes
    )


def finish(process, timeout=900):
    try:
        return process.communicate(timeout=timeout)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"no end after {timeout} s:\n{process.communicate()[0][-4000:]}")


def run(*arguments, timeout=900, **options):
    """Run Python to its end under a time-out, and return what it printed."""
    process = start(*arguments, **options)
    output = finish(process, timeout)
    assert process.returncode == 0, output[-6000:]
    return output
