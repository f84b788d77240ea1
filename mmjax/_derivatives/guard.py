"""Where there is no derivative the answer is NaN, but only to those who ask.

Multiplying by NaN would spoil a masked lane as well, and through a shared parameter every other.
So the NaN comes from a linear solve whose answer to a right-hand side of zeros is zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree


def gate(is_open: Array, tree: Any) -> Any:
    """The same values, through which derivatives pass only where the gate is open."""
    return jax.tree.map(lambda leaf: jnp.where(is_open, leaf, lax.stop_gradient(leaf)), tree)


def poison(inputs: Any, input_tangents: Any, is_undefined: Any, tangents: Any) -> Any:
    """Make all `tangents` NaN if an undefined input has a tangent, and the reverse likewise."""

    def mark(value: Array, tangent: Array, mask: Array) -> Array:
        # The factor is 1, but it carries the NaN on to the derivatives of higher order.
        value = jnp.where(jnp.isfinite(value), value, 0)
        return jnp.where(mask, tangent, 0) * jnp.exp(
            jnp.where(mask, value - lax.stop_gradient(value), 0)
        )

    marked = jax.tree.map(mark, inputs, input_tangents, is_undefined)
    both, unravel = ravel_pytree((marked, jax.tree.map(jnp.zeros_like, tangents)))
    spoilt = lax.custom_linear_solve(
        lambda vector: vector,
        both,
        solve=lambda _, vector: _nan_if(jnp.any(vector != 0), vector),
        # A mask's zero becomes NaN if the user's loss is NaN behind it.
        transpose_solve=lambda _, vector: _nan_if(jnp.any(jnp.abs(vector) > 0), vector),
    )
    return jax.tree.map(jnp.add, tangents, unravel(spoilt)[1])


def _nan_if(is_asked: Array, vector: Array) -> Array:
    return jnp.where(is_asked, jnp.nan, jnp.zeros_like(vector))
