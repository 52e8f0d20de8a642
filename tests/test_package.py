"""The package as it is installed and extended."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from importlib.resources import files

import factorgraph_models
import pytest
from support import ROOT

import factorgraph as fg
import factorgraph.files

#: A type alias, a module, a constant and the ready-made validators.
EXEMPT = {"Array", "validators", "MAX_BYTES", "SAME_ARRAY", "finite", "non_negative", "positive"}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (fg, factorgraph.files, fg.theory, fg.validators, factorgraph_models)
    for name in module.__all__
    if name not in EXEMPT
}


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


def takes_arguments(item):
    try:
        return bool(inspect.signature(item).parameters.keys() - {"args", "kwargs"})
    except ValueError:  # A warning class with the built-in constructor.
        return False


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example(name):
    text = inspect.cleandoc(PUBLIC[name].__doc__ or "")
    headings = set(re.findall(r"^(\w+)\n-{3,}$", text, re.MULTILINE))
    assert "Examples" in headings
    assert ">>>" in text.partition("\nExamples\n")[2]
    assert headings & {"Parameters", "Attributes"} or not takes_arguments(PUBLIC[name])


def test_what_early_plugins_copied_from_the_models_still_imports():
    from factorgraph.numerics import checks
    from factorgraph.numerics.arrays import SAME_ARRAY, Array, read_only

    assert (Array, SAME_ARRAY, read_only) == (fg.Array, fg.validators.SAME_ARRAY, fg.validators.read_only)
    for name in ("check_number", "count", "non_negative", "one_of", "within"):
        assert getattr(checks, name) is getattr(fg.validators, name)
