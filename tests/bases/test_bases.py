import numpy as np
import pytest
from numpy.testing import assert_allclose

from osmee.bases import SPLINES, centred_spline

X = np.random.default_rng(0).gamma(3, size=500)
COUNTS = 1.0 + np.arange(500) % 3


@pytest.fixture(params=SPLINES)
def basis(request):
    return centred_spline(request.param, 12, X, COUNTS)


def test_is_centred_and_of_full_rank(basis):
    matrix = basis(X)
    assert np.linalg.matrix_rank(matrix) == 11
    assert_allclose(COUNTS @ matrix, 0, atol=1e-8)
    assert_allclose(np.corrcoef(matrix[:, 0], X)[0, 1], 1)


@pytest.mark.parametrize("end", [X.min(), X.max()])
def test_continues_as_its_tangent(basis, end):
    way = np.sign(end - X.mean())
    slope = (basis(np.array([end])) - basis(np.array([end - way * 1e-7]))) / 1e-7
    beyond = np.array([1.0, 50.0])
    expected = basis(np.array([end])) + beyond[:, None] * slope
    assert_allclose(basis(end + way * beyond), expected, rtol=1e-4, atol=1e-4)


def test_derivative(basis):
    numeric = (basis(X[:50] + 1e-7) - basis(X[:50] - 1e-7)) / 2e-7
    assert_allclose(basis.derivative(X[:50]), numeric, atol=1e-5)


@pytest.mark.parametrize("name", ["tp", "cr"])
def test_penalty_is_the_integral_of_squared_curvature(name):
    basis = centred_spline(name, 12, X, COUNTS)
    grid, step = np.linspace(X.min(), X.max(), 200_001, retstep=True)
    curvature = basis.derivative.derivative(grid)[:, 1:] * basis.unit**2
    assert_allclose(curvature.T @ curvature * step / basis.unit, np.eye(10), atol=1e-6)


def test_sums_over_nodes_equal_the_matrix(basis):
    rng = np.random.default_rng(1)
    for count in (2, 60):  # the sparse and the dense route
        nodes, weights, coef = rng.normal(3, 4, (count, 7)), rng.random((count, 7)), rng.random(11)
        matrix = basis(nodes.ravel()).reshape(count, 7, 11)
        assert_allclose(
            basis.weighted_sum(*basis.locate(nodes), weights), (matrix * weights[..., None]).sum(0)
        )
        assert_allclose(basis.curve(*basis.locate(nodes), coef), matrix @ coef)
