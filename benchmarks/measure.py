"""What the benchmarks share."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Figures = Iterator[tuple[str, str]]


class Setting(NamedTuple):
    plain_loop: Callable[..., Any]
    plain_trial: Callable[..., float]
    data: Path | None


def seconds(*contestants: Callable[[], Any], rounds: int) -> list[float]:
    """Each one's median time. They take turns, after one round to warm up, so that drift hits all alike."""
    times = np.empty((rounds + 1, len(contestants)))
    for turn in np.ndindex(times.shape):
        began = time.perf_counter()
        contestants[turn[1]]()
        times[turn] = time.perf_counter() - began
    return list(np.median(times[1:], axis=0))


def in_new_process(code: str) -> tuple[str, float]:
    """What some code prints, and the peak of its resident memory in megabytes (Linux)."""
    report = "\nprint([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    setup = "import factorgraph as fg\nfrom factorgraph_models import CDMA\n"
    output = subprocess.run([sys.executable, "-c", setup + code + report], check=True, capture_output=True, text=True)
    *lines, kibibytes = output.stdout.splitlines()
    return " ".join(lines), int(kibibytes) * 1024 / 1e6
