import os
import subprocess
import sys

import llvmlite.binding
import numba
import numpy as np
import pytest
from factorgraph_models import CDMA

import factorgraph as fg
from factorgraph.matrices import packed, packed_tiles
from factorgraph.matrices.signs import SignMatrix


@pytest.mark.parametrize("shape", [(1, 1), (5, 8), (33, 45), (700, 403)])
def test_products_equal_the_plain_ones(shape):
    rng = np.random.default_rng(0)
    array = 0.3 * rng.choice([-1, 1], (2, *shape))
    matrix, x, g = (
        fg.PackedMatrix.from_array(array),
        rng.standard_normal((2, shape[1])),
        rng.standard_normal((2, shape[0])),
    )
    assert np.array_equal(matrix.toarray(), array)
    assert matrix.forward(x) == pytest.approx(np.matvec(array, x))
    assert matrix.adjoint(g) == pytest.approx(np.vecmat(g, array))
    assert matrix.forward(1j * x) == pytest.approx(1j * np.matvec(array, x))


def test_numpy_numba_and_threads_give_the_same_bits(monkeypatch):
    rng = np.random.default_rng(0)
    matrix, x, g = fg.PackedMatrix.random(901, 333, rng), rng.standard_normal((2, 333)), rng.standard_normal((2, 901))
    assert matrix._kernels().__name__.endswith("numba")
    products = [(matrix.forward(x), matrix.adjoint(g))]
    monkeypatch.setattr(packed, "SMALLEST_THREADED", 0)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    products.append((matrix.forward(x), matrix.adjoint(g)))
    monkeypatch.setattr(packed, "SMALLEST_COMPILED", np.inf)
    products.append((matrix.forward(x), matrix.adjoint(g)))
    for forward, adjoint in products[1:]:
        assert np.array_equal(forward, products[0][0])
        assert np.array_equal(adjoint, products[0][1])


def test_random_signs_are_fair_and_independent():
    signs = fg.PackedMatrix.random(4000, 50, seed=0).toarray()
    # Six standard errors, for the largest of 1225 overlaps and 50 means.
    assert np.abs(np.triu(signs.T @ signs, 1)).max() < 6 * np.sqrt(4000)
    assert np.abs(signs.sum(axis=0)).max() < 6 * np.sqrt(4000)


def test_what_cannot_be_packed_is_refused():
    with pytest.raises(ValueError, match="±s"):
        fg.PackedMatrix.from_array([[1, 2]])
    with pytest.raises(ValueError, match="do not fit"):
        fg.PackedMatrix.random(4, 9, 0).adjoint(np.ones((1, 5)))


def check_single_precision():
    """On shapes that end inside a byte, inside a tile, and on a tile's edge. Gives the lanes that did it."""
    packed.SMALLEST_COMPILED = 0
    rng = np.random.default_rng(0)
    for rows, columns in [(1, 1), (63, 9), (64, 64), (65, 130), (700, 403)]:
        matrix = fg.PackedMatrix.stack([fg.PackedMatrix.random(rows, columns, rng, 0.3) for _ in range(2)])
        x, g = rng.standard_normal((2, columns), np.float32), rng.standard_normal((2, rows), np.float32)
        # A sum of n terms is good to about n·ε.
        np.testing.assert_allclose(matrix.forward(x), np.matvec(matrix.toarray(), x), atol=columns * 1.2e-7)
        np.testing.assert_allclose(matrix.adjoint(g), np.vecmat(g, matrix.toarray()), atol=rows * 1.2e-7)
        assert matrix.forward(x).dtype == matrix.adjoint(g).dtype == np.float32
    return packed_tiles.LANES


def test_single_precision_on_this_processor(monkeypatch):
    monkeypatch.setattr(packed, "SMALLEST_COMPILED", 0)
    features = llvmlite.binding.get_host_cpu_features()
    expected = 16 if features.get("avx512f") else 8 if features.get("avx2") else 0
    assert check_single_precision() == expected or numba.config.CPU_NAME or numba.config.DISABLE_JIT


@pytest.mark.parametrize(("processor", "lanes"), [("haswell", 8), ("generic", 0)])
def test_single_precision_on_older_processors(processor, lanes):
    if lanes and not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this processor cannot run AVX2")
    code = f"import runpy; print(runpy.run_path({__file__!r})['check_single_precision']())"
    if not lanes:  # Its kernels are those of double precision, which are tested above.
        code = "from factorgraph.matrices.packed_tiles import LANES; print(LANES)"
    environment = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert int(printed.stdout) == lanes


def test_single_precision_without_a_vector_permute(monkeypatch):
    monkeypatch.setattr(packed, "SMALLEST_COMPILED", 0)
    monkeypatch.setattr(packed, "has_vector_permute", lambda: False)
    check_single_precision()


def test_single_precision_does_not_depend_on_the_threads(monkeypatch):
    rng = np.random.default_rng(0)
    matrix = fg.PackedMatrix.random(901, 333, rng)
    x, g = rng.standard_normal((1, 333), np.float32), rng.standard_normal((1, 901), np.float32)
    forward, adjoint = matrix.forward(x), matrix.adjoint(g)
    monkeypatch.setattr(packed, "SMALLEST_THREADED", 0)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    assert np.array_equal(matrix.forward(x), forward)
    assert np.array_equal(matrix.adjoint(g), adjoint)


@pytest.mark.parametrize("largest", [1, 2**15, 2**30])
def test_sums_of_whole_numbers_are_exact(largest):
    rng = np.random.default_rng(0)
    matrix, x = fg.PackedMatrix.random(901, 333, rng, 0.3), rng.integers(-largest, largest + 1, 333)
    signs = np.sign(matrix.toarray()).astype(int)
    assert np.array_equal(matrix @ x.astype(float), 0.3 * (signs @ x))


@pytest.mark.parametrize("index", [slice(12), np.array([69, 3, 8]), slice(None)])
def test_columns_and_their_products_equal_the_plain_ones(index):
    matrix = fg.PackedMatrix.stack([fg.PackedMatrix.random(131, 70, seed, 0.3) for seed in range(2)])
    columns = matrix.toarray()[..., index]
    assert np.array_equal(SignMatrix(matrix).columns(index), columns)
    assert SignMatrix(matrix).column_products(index) == pytest.approx(columns.mT @ columns)


def test_a_seed_gives_one_sample_whether_it_stays_packed_or_not():
    kept, unpacked = (CDMA().sample(3, packed=packed) for packed in (True, False))
    assert np.array_equal(kept.observations, unpacked.observations)
