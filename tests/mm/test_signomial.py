"""Constrained signomial programs, solved by MM through the public interface."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mmjax as mm

x, y, z, w = (mm.Variable(name) for name in "abcd")

CASES = {
    "optimum not unique": (x * y, [x * y >= 12], (), 12),
    "dependent equalities": (3 + x + y, [x == 0.5, x == 0.5, y / 2 == 0.5], (), 4.5),
    "no interior": (x, [x + y <= 2, x + y >= 2, y >= 0.2, x >= 0.1], (), 0.1),
    "objective reaches 0": (
        0.01 * ((x - 1) ** 2 + (y - 1) ** 2) + (x * y - 1) ** 2,
        [],
        (1.5, 0.6),
        0,
    ),
    "infeasible start": (1 / x, [x >= y + y**2 - y**3, x <= y**0.5, y <= 0.5], (1, 1), 2**0.5),
    "zero coefficient": (1 / y + x + 1 / x, [0 * x + y <= 1], (), 3),
    "vector sums": (x + y, [z * x >= 10, w * y >= 10, z + w <= 10], (), 4),
    "false optimum at 0": (x, [x + y >= 1, y <= 0.1], (), 0.9),
    "start at the false optimum": (x, [x + y >= 1, y <= 0.1], (1, 1e-100), 0.9),
    "active constraint": (y, [y >= x**2 + 50 / x, x >= 7.5], (), 7.5**2 + 50 / 7.5),
    "variable that vanishes": (x + 1 / x + y, [x + y <= 3], (), 2),
    "negative objective": (-x * y, [x + 2 * y <= 4], (), -2),
    "huge coefficients": (1e120 * x + 1e-100 / (x * y), [1e70 * y <= 1], (), 2e45),
    "huge exponent": (1 / x + y, [x**1000 <= y], (), 1000 ** (1 / 1001) * 1.001),
}


@pytest.mark.parametrize("name", CASES)
def test_awkward_problems(constrained, name):
    objective, constraints, start, optimum = CASES[name]
    solution = constrained.solve(mm.Problem(objective, constraints), mm.MM(), start)
    assert solution.status == mm.Status.SOLVED
    np.testing.assert_allclose(solution.objective, optimum, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("objective", "constraints", "status"),
    [
        (x + y, [x + y <= 1, x * y >= 1], mm.Status.INFEASIBLE),
        (x, [x * y == 1, x * y == 1.01], mm.Status.INFEASIBLE),
        (x, [x + y >= 3, x**2 + y**2 <= 1], mm.Status.LOCALLY_INFEASIBLE),
        (x, [x * y >= 1], mm.Status.UNBOUNDED),
        (x / z, [x * y**0.7 == 3, z + 1 / y <= 2], mm.Status.UNBOUNDED),
        (x, [y + z <= 1, y * z >= 1], mm.Status.INFEASIBLE),
        (y - x, [x <= y**2 + y], mm.Status.UNBOUNDED),
    ],
)
def test_problems_without_a_solution(constrained, objective, constraints, status):
    solution = constrained.solve(mm.Problem(objective, constraints), mm.MM())
    assert solution.status == status
    assert np.isfinite(solution.x).all()


@pytest.mark.parametrize(
    ("method", "tol"),
    [(mm.MM(), 1e-8), (mm.MM(constraints=mm.Penalty()), 1e-6)],
)
def test_planted_optima(constrained, planted_gp, method, tol):
    for seed in range(20):
        problem, optimum, duals = planted_gp(seed)
        solution = constrained.solve(problem, method, tol=tol)
        assert solution.status == mm.Status.SOLVED, seed
        np.testing.assert_allclose(solution.objective, 1, rtol=10 * tol)
        np.testing.assert_allclose(solution.x, optimum, rtol=1e3 * tol)
        np.testing.assert_allclose(solution.duals[:4], duals, atol=1e4 * tol)


def test_the_units_make_little_difference(constrained, planted_gp):
    coefficients, exponents, lower, upper = arrays = constrained.arrays(planted_gp(0)[0])
    units, rows = np.array([1e-6, 1e4, 30, 1e9]), 10.0 ** np.arange(-8, 8, 2)[:, None]
    scaled = rows * coefficients * np.exp(exponents @ np.log(units))
    plain = constrained.solve_arrays(arrays, mm.MM())
    other = constrained.solve_arrays((scaled, exponents, lower / units, upper), mm.MM())
    np.testing.assert_allclose(other.x * units, plain.x, rtol=1e-6)
    assert abs(other.iterations - plain.iterations) <= 5


def test_a_batch_agrees_with_single_solves_in_spite_of_bad_lanes(constrained, planted_gp):
    lanes = [constrained.arrays(planted_gp(seed)[0]) for seed in range(6)]
    lanes[0][0][0, 0] = np.nan
    lanes[1] = constrained.arrays(mm.Problem(x + y, [x + y <= 1, x * y >= 1]))

    def solve(arrays):
        return constrained.solve_arrays(arrays, mm.MM())

    batch = jax.jit(jax.vmap(solve))(jax.tree.map(lambda *parts: np.stack(parts), *lanes))
    expected = [mm.Status.INVALID_INPUT, mm.Status.INFEASIBLE] + 4 * [mm.Status.SOLVED]
    assert batch.status.tolist() == expected
    np.testing.assert_allclose(batch.x[2:], [solve(lane).x for lane in lanes[2:]], rtol=1e-6)


def test_single_precision(constrained, planted_gp):
    for seed in range(10):
        arrays = constrained.arrays(planted_gp(seed)[0])
        with jax.enable_x64(False):
            solution = constrained.solve_arrays(arrays, mm.MM(), tol=1e-4, precision="float32")
        assert solution.x.dtype == np.float32 and solution.status == mm.Status.SOLVED, seed
        np.testing.assert_allclose(solution.objective, 1, rtol=1e-3)


def test_a_large_sparse_problem_with_concave_terms_and_a_warm_start():
    size, random = 300, np.random.default_rng(0)
    mixed = scipy.sparse.random(
        3 * size, size, 3 / size, rng=random, data_rvs=random.standard_normal
    )
    identity = scipy.sparse.identity(size)
    exponents = scipy.sparse.vstack([mixed, identity, -identity]).tocsr()
    coefficients = random.lognormal(size=5 * size) / size
    v = mm.Variable("v", size, lower=0.5)
    extra = mm.log((1 / v).sum()) + mm.concave(jnp.sqrt, v.sum()) / 10
    problem = mm.Problem(mm.Signomial(coefficients, exponents, v) + extra)

    def objective(logs):
        terms, ups, downs = coefficients * np.exp(exponents @ logs), np.exp(logs), np.exp(-logs)
        gradient = exponents.T @ terms - downs / downs.sum() + ups / np.sqrt(ups.sum()) / 20
        return terms.sum() + np.log(downs.sum()) + np.sqrt(ups.sum()) / 10, gradient

    bounds = scipy.optimize.Bounds(np.log(0.5), np.inf)
    reference = scipy.optimize.minimize(
        objective, np.zeros(size), jac=True, bounds=bounds, tol=1e-14
    )
    solution = mm.solve(problem, method=mm.MM())
    assert solution.status == mm.Status.SOLVED and solution.iterations < 60
    np.testing.assert_allclose(solution.objective, reference.fun, rtol=1e-9)
    assert mm.solve(problem, solution, method=mm.MM()).iterations <= 2
