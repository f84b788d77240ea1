"""Loops over index arrays."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Indices = np.ndarray | Array
Carry = TypeVar("Carry")

CHUNK = 64
_NOWHERE = np.iinfo(np.int32).max


def read(array: Array, index: Indices) -> Array:
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def write(array: Array, index: Indices, value: Array) -> Array:
    return array.at[index].set(value, mode="drop", wrap_negative_indices=False)


def add(array: Array, index: Indices, value: Array) -> Array:
    return array.at[index].add(value, mode="drop", wrap_negative_indices=False)


def add_products(
    total: Array, targets: Indices, values: Array, vector: Array, sources: Indices
) -> Array:
    """Add `values[k] * vector[sources[k]]` to `total[targets[k]]`, for every `k`."""
    if len(targets) == 0:
        return total
    return add(jnp.asarray(total), targets, values * read(vector, sources))


def sweep(
    step: Callable[..., Carry], start: Any, stop: Any, tables: Sequence[Indices], carry: Carry
) -> Carry:
    """Apply `step(carry, k, *(table[k] for table in tables))` for `start <= k < stop`."""
    if len(tables[0]) == 0:
        return carry

    def chunk(number: Array, carry: Carry) -> Carry:
        places = start + number * CHUNK + jnp.arange(CHUNK, dtype=jnp.int32)
        indices = [places, *(read(jnp.asarray(table), places) for table in tables)]
        return step(carry, *(jnp.where(places < stop, index, _NOWHERE) for index in indices))

    return lax.fori_loop(jnp.int32(0), jnp.int32((stop - start + CHUNK - 1) // CHUNK), chunk, carry)
