import gc
import os

import pytest

# Before NumPy and matplotlib load: the tests already fill the cores, and there is no screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

# Compiling kernels makes millions of small objects, and at the default rate collecting them takes 6% of the run.
gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def children_share_bytecode():
    """The tests start dozens of processes, and each would otherwise compile the package's source again."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
