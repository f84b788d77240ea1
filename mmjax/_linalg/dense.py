"""Dense LDL' without pivoting."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular


def factorize(matrix: Array) -> tuple[Array, Array]:
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Array, matrix: Array) -> Array:
        row = jnp.where(places > k, matrix[k], 0)
        return matrix - jnp.outer(row / matrix[k, k], row)

    matrix = lax.fori_loop(0, len(matrix), eliminate, matrix)
    pivots = jnp.diagonal(matrix)
    return jnp.triu(matrix, 1) / pivots[:, None], pivots


def solve(upper: Array, pivots: Array, vector: Array) -> Array:
    vector = solve_triangular(upper, vector, trans=1, unit_diagonal=True)
    return solve_triangular(upper, vector / pivots, unit_diagonal=True)
