"""Results are written losslessly, whole or not at all, and never over an input."""

import csv
import json
import sys

import numpy as np
import pytest
from scipy.io import loadmat

from factorgraph.files import FileError, atomic_path, check_output, to_json, write_result

FIELDS = {
    "estimate": np.array([[1 + 1j, -1 + 1j], [1 - 1j, -1 - 1j]]),
    "mean": np.array([[1 / 3, 0.1j], [-0.7, 1e-300]]),
    "llr": np.array([[[np.inf, 1], [2, 3]], [[4, 5], [-np.inf, 1 / 7]]]),
    "noise_variance": np.array([0.25, 0.5]),
    "converged": np.array([True, False]),
    "iterations": 7,
    "backend": "dense",
}


@pytest.mark.parametrize(("name", "load"), [("out.npz", np.load), ("out.NPZ", np.load), ("out.mat", loadmat)])
def test_binary_results(tmp_path, name, load):
    write_result(tmp_path / name, FIELDS)
    with (tmp_path / name).open("rb") as file:
        stored = load(file)
        for field, value in FIELDS.items():
            np.testing.assert_array_equal(np.squeeze(stored[field]), value)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_csv_has_one_row_a_symbol(tmp_path):
    write_result(tmp_path / "out.csv", FIELDS)
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert " ".join(header) == (
        "frame symbol estimate_real estimate_imag mean_real mean_imag llr_0 llr_1 "
        "noise_variance converged iterations backend"
    )
    assert len(rows) == 4
    assert [float(cell) for cell in rows[3][:9]] == [1, 1, -1, -1, 1e-300, 0, -np.inf, 1 / 7, 0.5]
    assert [row[9:] for row in rows[1:3]] == [["True", "7", "dense"], ["False", "7", "dense"]]


def test_csv_of_one_frame(tmp_path):
    write_result(tmp_path / "out.csv", {"estimate": [1, -1], "llr": [0.5, -2], "converged": True})
    assert (tmp_path / "out.csv").read_text() == "symbol,estimate,llr,converged\n0,1,0.5,True\n1,-1,-2.0,True\n"


def test_json_is_strict(tmp_path):
    write_result(tmp_path / "out.json", FIELDS)
    stored = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    assert stored["mean"][0] == [[1 / 3, 0], [0, 0.1]]
    assert (stored["llr"][0][0][0], stored["llr"][1][1][0]) == (sys.float_info.max, -sys.float_info.max)
    assert (stored["converged"], stored["iterations"], stored["backend"]) == ([True, False], 7, "dense")
    assert to_json({"a": [(np.float32("nan"), None, np.int8(3), np.True_)]}) == '{"a": [[null, null, 3, true]]}'


def test_an_input_is_never_overwritten(tmp_path):
    source = tmp_path / "y.csv"
    source.write_text("1\n")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for name in ("y.csv", "soft.csv", "hard.csv"):
        with pytest.raises(FileError, match="overwrite the input"):
            write_result(tmp_path / name, FIELDS, inputs=[tmp_path / "missing.csv", source])
    assert source.read_text() == "1\n"


@pytest.mark.parametrize(("name", "cause"), [("out.xlsx", "suffix"), ("no/out.csv", "does not exist"), ("", "folder")])
def test_bad_destinations(tmp_path, name, cause):
    with pytest.raises(FileError, match=cause):
        check_output(tmp_path / name, [])


@pytest.mark.parametrize("fields", [{"llr": np.ones(9)}, {"backend": None}])
def test_a_failed_write_changes_nothing(tmp_path, fields):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(FileError, match=next(iter(fields))):
        write_result(path, FIELDS | fields)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_atomic_path(tmp_path):
    path, ordinary = tmp_path / "plot.png", tmp_path / "ordinary"
    ordinary.touch()
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        assert (temporary.suffix, temporary.parent, path.exists()) == (".png", tmp_path.resolve(), False)
    assert path.stat().st_mode == ordinary.stat().st_mode
    with pytest.raises(FileError, match="disk full"), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise OSError("disk full")
    assert (set(tmp_path.iterdir()), path.read_text()) == ({path, ordinary}, "new")
