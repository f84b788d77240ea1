"""Conjugate gradients.

JAX's own is traced again when it is lowered, by which time the `jax.enable_x64` scope has ended.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .dot import dot


def conjugate_gradients(
    matvec: Callable[[Array], Array], rhs: Array, diagonal: Array, target: Array, max_iters: int
) -> Array:
    """Solve a positive definite system with this diagonal, to a residual of norm `target`."""

    def is_unfinished(state: Any) -> Array:
        step, _, residual, _ = state
        return (step < max_iters) & (dot(residual, residual) > target**2)

    def advance(state: Any) -> Any:
        step, x, residual, direction = state
        image, size = matvec(direction), dot(residual, residual / diagonal)
        length = size / dot(direction, image)
        x, residual = x + length * direction, residual - length * image
        descent = residual / diagonal
        return step + 1, x, residual, descent + dot(residual, descent) / size * direction

    first = jnp.int32(0), jnp.zeros_like(rhs), rhs, rhs / diagonal
    return lax.while_loop(is_unfinished, advance, first)[1]
