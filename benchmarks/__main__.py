"""Runs the benchmarks and prints their figures as a Markdown table."""

import importlib.util
import os
import platform
import runpy
import warnings
from pathlib import Path

import click
import numpy as np

import factorgraph as fg

from . import (
    accuracy,
    calibration,
    detection,
    factors,
    grids,
    kernels,
    limits,
    links,
    mimo,
    noise,
    plain,
    regression,
    replicas,
    sampling,
    scale,
    sparse,
    structured,
)
from .measure import Setting

BENCHMARKS = {
    "frame": detection.one_frame,
    "call": detection.one_small_call,
    "costs": detection.enumeration_or_search,
    "backends": kernels.backend_costs,
    "kernels": kernels.against_numpy,
    "noise": noise.users_own,
    "mixture-speed": noise.learned_mixture,
    "residual-test": noise.residual_test,
    "covariance": noise.learned_covariance,
    "lasso": structured.against_lasso,
    "genotypes": regression.genotypes,
    "inclusions": regression.calibration,
    "regression": regression.real_data,
    "small-effects": regression.small_effects,
    "columns": regression.growth,
    "vamp": structured.large_operator,
    "matrices": structured.against_linear,
    "band": sparse.long_band,
    "spreading": sparse.low_density_spreading,
    "massive": limits.massive_mimo,
    "products": limits.bare_products,
    "sample": limits.sampling,
    "commands": limits.commands,
    "tenfold": limits.ten_times_the_size,
    "shared": detection.shared_matrix,
    "trials": detection.trials,
    "theory": detection.phase_diagram,
    "packed": scale.packed_step,
    "huge": scale.huge_system,
    "growth": scale.growth,
    "sionna": mimo.against_sionna,
    "coded": mimo.coded_blocks,
    "chain": factors.markov_chain,
    "support": factors.shared_support,
    "decoder": factors.decoder_alone,
    "joint": factors.joint_decoding,
    "uplink": links.recordings,
    "blocks": links.blocks,
    "blocks-snr": links.blocks_across_snr,
    "wide-grid": links.wide_grid,
    "grids": grids.against_sionna,
    "coded-slots": grids.coded_slots,
    "snr": mimo.across_snr,
    "llr": mimo.prior_llrs,
    "exact": detection.enumeration,
    "impulses": mimo.impulsive_noise,
    "paper": detection.papers_point,
    "ansatze": accuracy.ansatze,
    "survey": replicas.survey,
    "storage": replicas.storage,
    "schedules": replicas.schedules,
    "mixtures": accuracy.mixtures,
    "coverage": accuracy.coverage,
    "sampler": sampling.against_covariance,
    "converter": sampling.enumeration_behind_a_converter,
    "calibration": calibration.cross_product,
}

#: The module that a benchmark compares with, and its distribution.
NEEDS = dict.fromkeys(
    ("sionna", "coded", "decoder", "joint", "impulses", "grids", "coded-slots"), ("sionna", "sionna-no-rt")
) | {"lasso": ("sklearn", "scikit-learn")}
NEEDS |= dict.fromkeys(("genotypes", "regression", "small-effects"), ("pysusie", "pysusie scikit-learn"))


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option("--yardstick", type=click.Path(exists=True), help="A file with another plain_loop and plain_trial.")
@click.option("--data", type=click.Path(exists=True, path_type=Path), help="A folder with the recorded data sets.")
def main(names: tuple[str, ...], yardstick: str | None, data: Path | None) -> None:
    """Run the named benchmarks, or all of them. Leave the machine idle meanwhile."""
    warnings.simplefilter("ignore", fg.InferenceWarning)
    functions = vars(plain) if yardstick is None else runpy.run_path(yardstick)
    setting = Setting(functions["plain_loop"], functions["plain_trial"], data)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, NumPy {np.__version__}\n")
    print("| name | what | figure |\n|---|---|---|")
    for name in names or BENCHMARKS:
        if name in NEEDS and importlib.util.find_spec(NEEDS[name][0]) is None:
            print(f"| `{name}` | skipped | pip install {NEEDS[name][1]} |")
            continue
        for what, figure in BENCHMARKS[name](setting):
            print(f"| `{name}` | {what} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
