import os

# Before NumPy and matplotlib load: the tests already fill the cores, and there is no screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
