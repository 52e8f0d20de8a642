"""A matrix and its observations arrive in the library's convention."""

import doctest
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from factorgraph.files import FileError, read_array, read_problem, to_json

MATRICES = np.arange(60.0).reshape(5, 4, 3)
FRAMES = np.arange(20.0).reshape(5, 4) + 0.5
MATRIX, FRAME = MATRICES[0], FRAMES[0]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(variables, **options):
    savemat("link.mat", variables)
    return read_problem("link.mat", "link.mat", **options)


def assert_problem(problem, *expected):
    for actual, wanted in zip(problem, expected, strict=True):
        np.testing.assert_array_equal(actual, wanted, strict=True)


@pytest.mark.parametrize(
    ("matrix", "observations", "expected"),
    [
        (MATRIX, FRAME[None], (MATRIX, FRAME)),
        (MATRIX, FRAME[:, None], (MATRIX, FRAME)),
        (MATRIX[:, :1], FRAME, (MATRIX[:, :1], FRAME)),
        (MATRIX[:1], FRAME[:1], (MATRIX[:1], FRAME[:1])),
        (MATRIX[:1], FRAMES[:, :1], (MATRIX[:1], FRAMES[:, :1])),
        (MATRIX, FRAMES, (MATRIX, FRAMES)),
        (MATRIX, FRAMES.T, (MATRIX, FRAMES)),
        (MATRIX, FRAMES.T[:, None], (MATRIX, FRAMES)),
        (MATRICES, FRAMES, (MATRICES, FRAMES)),
        (MATRICES, FRAMES[..., None], (MATRICES, FRAMES)),
        (MATRICES.transpose(1, 2, 0), FRAMES.T, (MATRICES, FRAMES)),
        (MATRICES.transpose(1, 2, 0), FRAMES.T[:, None], (MATRICES, FRAMES)),
        (MATRICES.transpose(1, 2, 0), np.dstack([FRAMES.T] * 2), (MATRICES[:, None], np.stack([FRAMES] * 2, 1))),
    ],
)
def test_shapes_with_one_reading(matrix, observations, expected):
    assert_problem(read({"H": matrix, "y": observations, "snr": 10}), *expected)


def test_shapes_with_two_readings_need_the_frame_axis():
    variables = {"A": MATRIX, "y": FRAMES[:4]}
    with pytest.raises(FileError, match="--frame-axis last"):
        read(variables)
    assert_problem(read(variables, frame_axis="first"), MATRIX, FRAMES[:4])
    assert_problem(read(variables, frame_axis="last"), MATRIX, FRAMES[:4].T)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"A": MATRIX, "y": np.ones((7, 1))}, {}, r"\(4, 3\).*\(7, 1\)"),
        ({"A": MATRICES, "y": FRAMES[:2]}, {}, r"\(5, 4, 3\).*\(2, 4\)"),
        ({"A": MATRIX, "y": FRAMES.T}, {"frame_axis": "first"}, "--frame-axis last"),
        ({"A": MATRIX, "y": FRAME}, {"frame_axis": "middle"}, "--frame-axis"),
        ({"A": MATRIX, "H": MATRIX, "y": FRAME}, {}, r"A \(4, 3\), H .*--matrix-variable"),
        ({"A": MATRIX, "r": FRAME}, {}, "--observations-variable"),
        ({"A": MATRIX}, {}, "cannot be both"),
        ({"A": MATRIX, "y": [1, 2, np.nan, 4]}, {}, r"link.mat: y\[0, 2\] is nan"),
        ({"A": np.ones((0, 3)), "y": FRAME}, {}, "empty"),
    ],
)
def test_refusals(variables, options, message):
    with pytest.raises(FileError, match=message):
        read(variables, **options)


def test_named_variables():
    variables = {"A": -MATRIX, "S": MATRIX, "r": FRAME}
    assert_problem(read(variables, matrix_variable="S", observations_variable="r"), MATRIX, FRAME)


def test_frames_in_the_columns_of_text():
    np.savetxt("A.txt", MATRIX)
    np.savetxt("y.csv", FRAMES.T * 1j, delimiter=",")
    assert_problem(read_problem("A.txt", "y.csv"), MATRIX, FRAMES * 1j)


@pytest.mark.parametrize("observations_header", ["", "0"])
def test_an_option_that_only_one_file_needs(observations_header):
    np.savetxt("A.csv", MATRIX, delimiter=",", header="0,1,2", comments="")
    np.savetxt("y.csv", FRAME, header=observations_header, comments="")
    assert_problem(read_problem("A.csv", "y.csv", header=True), MATRIX, FRAME)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        *[(f"y\n1.5\n{cell}\n# note\n3\n4\n\n", {}) for cell in ("NaN", "NA", "#N/A", '""', "")],
        ("1,5\nNA\n3\n4\n", {"decimal": ","}),
        ("1.5,,3,4\n", {}),
        (",y\n0,1.5\n1,\n2,3\n3,4\n", {}),
        ("I,Q\n1.5,0\n,\n3,0\n4,0\n", {}),
    ],
)
def test_a_missing_observation_keeps_its_place(text, options):
    np.save("A.npy", MATRIX)
    Path("y.csv").write_text(text)
    with pytest.raises(FileError, match="--mask nan"):
        read_problem("A.npy", "y.csv", **options)
    np.testing.assert_array_equal(read_problem("A.npy", "y.csv", allow_missing=True, **options)[1], [1.5, np.nan, 3, 4])


def test_missing_last_cells_and_whole_frames():
    np.save("A.npy", MATRIX)
    Path("y.csv").write_text("a,b,c,d\n1.5,2,3,\n,,,\n\n5,6,,\n")
    expected = [[1.5, 2, 3, np.nan], [np.nan] * 4, [5, 6, np.nan, np.nan]]
    np.testing.assert_array_equal(read_problem("A.npy", "y.csv", allow_missing=True)[1], expected)


def test_only_observations_may_be_missing_and_a_typo_never():
    with pytest.raises(FileError, match=r"A\[0, 0\] is nan; replace it with a number$"):
        read({"A": MATRIX * np.nan, "y": FRAME}, allow_missing=True)
    np.save("A.npy", MATRIX)
    Path("y.csv").write_text("1.5,NA,3x,4\n")
    with pytest.raises(FileError, match="'3x' in column 3"):
        read_problem("A.npy", "y.csv", allow_missing=True)


@pytest.mark.parametrize("function", [read_array, read_problem, to_json])
def test_docstring_examples(function):
    (example,) = doctest.DocTestFinder().find(function)
    assert doctest.DocTestRunner().run(example).failed == 0
