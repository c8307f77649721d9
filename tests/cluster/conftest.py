import importlib.util
import os
import shutil
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def mpiexec(unavailable):
    """Gives the words that start a number of ranks."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = shutil.which("mpiexec", path=path)
    if launcher is None or importlib.util.find_spec("mpi4py") is None:
        unavailable("no MPI; install fastsiren[mpich]")
    return lambda ranks: [launcher, "-n", ranks]


@pytest.fixture(params=["local", "mpi"])
def two_workers(request):
    """The words that give a test program two workers."""
    if request.param == "local":
        return ["env", "PROCESSES=2"]
    return request.getfixturevalue("mpiexec")(3)
