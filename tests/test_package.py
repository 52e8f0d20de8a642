"""The package as it is installed and extended."""

import json
import os
import shutil
import subprocess
import sys
from importlib.resources import files

import pytest
from support import ROOT

import factorgraph as fg


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=os.environ | environment, check=True
    )


def test_importing_loads_nothing_heavy():
    loaded = python("-c", "import sys, factorgraph; print(*sys.modules)").stdout.split()
    assert not {"matplotlib", "networkx", "numba", "dask", "distributed", "h5py", "factorgraph_models"} & set(loaded)


@pytest.mark.parametrize("package", ["factorgraph", "factorgraph_models"])
def test_types_are_shipped(package):
    assert (files(package) / "py.typed").is_file()


def test_a_plugin_adds_a_model_and_a_broken_one_only_warns(tmp_path):
    source, site = shutil.copytree(ROOT / "tutorials" / "plugin", tmp_path / "plugin"), tmp_path / "site"
    with (source / "pyproject.toml").open("a") as file:
        file.write('broken = "no_such_module:Model"\nimpostor = "json:JSONDecoder"\n')
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", site, source)

    def command(line):
        return python(
            "-m", "factorgraph", *line.split(), "--sources", "200", "--sensors", "800", "--json", PYTHONPATH=str(site)
        )

    simulated, predicted = command("simulate sensors --trials 40 --iterations 8 --workers 1"), command("theory sensors")
    row = json.loads(simulated.stdout)["results"][0]
    assert json.loads(predicted.stdout)["ber"] == pytest.approx(row["ber"], abs=2 * row["margin_by_iteration"][-1])
    warnings = [line for line in simulated.stderr.splitlines() if line.startswith("warning: model plugin")]
    assert ["broken" in warnings[0], "impostor" in warnings[1], len(warnings)] == [True, True, 2]


@pytest.mark.parametrize("name", fg.__all__)
def test_every_public_name_has_an_example(name):
    assert ">>>" in getattr(fg, name).__doc__
