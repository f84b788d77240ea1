"""Sparse LDL' without pivoting, level by level, with a dense trailing block."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import dense
from .graph import pairs_within
from .loops import Indices, add, read, sweep, write
from .ordering import Ordering


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    rows: Indices
    columns: Indices
    updates: tuple[Indices, Indices, Indices]
    entry_starts: Indices
    update_starts: Indices
    num_sparse: int = dataclasses.field(metadata={"static": True})
    num_dense: int = dataclasses.field(metadata={"static": True})

    @property
    def num_slots(self) -> int:
        return len(self.rows) + self.num_sparse + self.num_dense**2


class LDL(NamedTuple):
    lower: Array
    block: Array
    pivots: Array


def find_slots(ordering: Ordering, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    size, num_sparse, num_entries = (
        len(ordering.order),
        ordering.level_starts[-1],
        len(ordering.rows),
    )
    rows, columns = np.maximum(first, second), np.minimum(first, second)
    slots = np.searchsorted(ordering.columns * size + ordering.rows, columns * size + rows)
    slots = np.where(rows == columns, num_entries + rows, slots)
    in_block = (columns - num_sparse) * (size - num_sparse) + rows + num_entries
    return np.where(columns >= num_sparse, in_block, slots).astype(np.int32)


def make_schedule(ordering: Ordering) -> Schedule:
    left, right = pairs_within(ordering.columns)
    targets = find_slots(ordering, ordering.rows[left], ordering.rows[right])
    entry_starts = np.searchsorted(ordering.columns, ordering.level_starts)
    num_sparse = int(ordering.level_starts[-1])
    schedule = Schedule(
        ordering.rows,
        ordering.columns,
        (targets, left, right),
        entry_starts,
        np.searchsorted(right, entry_starts),
        num_sparse,
        len(ordering.order) - num_sparse,
    )
    return jax.tree.map(lambda indices: indices.astype(np.int32), schedule)


def factorize(schedule: Schedule, slots: Array) -> LDL:
    num_entries, lanes = len(schedule.rows), slots.shape[1:]
    entry_starts, update_starts = (
        jnp.asarray(schedule.entry_starts),
        jnp.asarray(schedule.update_starts),
    )

    def level(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slots, lower = state

        def scale(lower: Array, entry: Array, pivot: Array) -> Array:
            return write(lower, entry, read(slots, entry) / read(slots, pivot))

        def update(slots: Array, _: Array, target: Array, left: Array, right: Array) -> Array:
            return add(slots, target, -read(lower, left) * read(slots, right))

        tables = [num_entries + schedule.columns]
        lower = sweep(scale, entry_starts[k], entry_starts[k + 1], tables, lower)
        return sweep(update, update_starts[k], update_starts[k + 1], schedule.updates, slots), lower

    slots, lower = lax.fori_loop(0, len(entry_starts) - 1, level, (slots, slots[:num_entries]))
    pivots, block = jnp.split(slots[num_entries:], [schedule.num_sparse])
    block = block.reshape(schedule.num_dense, schedule.num_dense, *lanes)
    if schedule.num_dense:
        block, last = (jax.vmap(dense.factorize, -1, -1) if lanes else dense.factorize)(block)
        pivots = jnp.concatenate([pivots, last])
    return LDL(lower, block, pivots)


def solve(schedule: Schedule, factor: LDL, vector: Array) -> Array:
    starts, split = jnp.asarray(schedule.entry_starts), schedule.num_sparse
    num_levels = len(starts) - 1

    def substitute(vector: Array, entry: Array, target: Array, source: Array) -> Array:
        return add(vector, target, -read(factor.lower, entry) * read(vector, source))

    def forward(k: Array, vector: Array) -> Array:
        return sweep(
            substitute, starts[k], starts[k + 1], [schedule.rows, schedule.columns], vector
        )

    def backward(k: Array, vector: Array) -> Array:
        k = num_levels - 1 - k
        return sweep(
            substitute, starts[k], starts[k + 1], [schedule.columns, schedule.rows], vector
        )

    vector = lax.fori_loop(0, num_levels, forward, vector)
    head, tail = vector[:split] / factor.pivots[:split], vector[split:]
    if schedule.num_dense:
        solve = jax.vmap(dense.solve, -1, -1) if vector.ndim > 1 else dense.solve
        tail = solve(factor.block, factor.pivots[split:], tail)
    return lax.fori_loop(0, num_levels, backward, jnp.concatenate([head, tail]))
