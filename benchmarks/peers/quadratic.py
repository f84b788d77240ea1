"""PIQP, qpax and SciPy on quadratic programs in x >= 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import qpax
import scipy.optimize
from jax import Array

from ..timing import Call


def piqp_solver(Q: np.ndarray, c: np.ndarray, A: Any = None, b: Any = None) -> Call:
    """A call that returns x, at PIQP's default tolerance of 1e-8."""
    solver = piqp.DenseSolver()
    rows = {} if A is None else {"G": np.asfortranarray(A), "h_u": b}
    solver.setup(np.asfortranarray(Q), c, x_l=np.zeros(len(c)), **rows)

    def solve() -> np.ndarray:
        solver.solve()
        return np.array(solver.result.x)

    return solve


def solve_with_qpax(Q: Array, c: Array, A: Array, b: Array, tolerance: Array) -> Array:
    size = len(c)
    rows, limits = jnp.vstack([A, -jnp.eye(size)]), jnp.concatenate([b, jnp.zeros(size)])
    no_equalities = jnp.zeros((0, size)), jnp.zeros(0)
    return qpax.solve_qp(Q, c, *no_equalities, rows, limits, solver_tol=tolerance, max_iter=50)[0]


solve_batch_with_qpax = jax.jit(jax.vmap(solve_with_qpax, in_axes=(0, 0, 0, 0, None)))


def least_squares_with_lbfgsb(matrix: np.ndarray, target: np.ndarray, tolerance: float) -> Any:
    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = matrix @ x - target
        return residual @ residual / 2, residual @ matrix

    return scipy.optimize.minimize(
        value_and_gradient,
        np.zeros(matrix.shape[1]),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        options={"gtol": 0.0, "ftol": tolerance},
    ).x
