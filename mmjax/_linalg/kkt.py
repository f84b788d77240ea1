"""Direct solves with the system of an interior-point step: analyse once, factorise many times."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import sparse
from .graph import Graph, build_graph
from .loops import Indices, add, read
from .ordering import Ordering, find_ordering
from .system import KKTMatrix, KKTOperator, KKTPattern

__all__ = [
    "Factor",
    "KKTMatrix",
    "KKTOperator",
    "KKTPattern",
    "KKTSolver",
    "analyse",
    "factorisation_cost",
]


class Factor(NamedTuple):
    ldl: sparse.LDL
    is_convex: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KKTSolver:
    operator: KKTOperator
    schedule: sparse.Schedule
    order: Indices
    places: Indices
    wide_vectors: Indices
    wide_entries: Indices
    pairs: tuple[Indices, Indices]
    slots: Indices

    @jax.jit
    def factorize(self, matrix: KKTMatrix) -> Factor:
        def take(array: Array, index: Indices) -> Array:
            return read(array, index) if len(index) else array[:0]

        weights = take(matrix.outer_weights, self.operator.outer[0])
        is_positive = take(matrix.outer_weights, self.wide_vectors) >= 0
        values = [
            matrix.diagonal,
            -matrix.row_diagonal,
            jnp.where(is_positive, -1, 1).astype(weights.dtype),
            matrix.symmetric,
            matrix.constraint,
            take(jnp.sqrt(jnp.abs(weights)) * matrix.outer, self.wide_entries),
            take(weights * matrix.outer, self.pairs[0]) * take(matrix.outer, self.pairs[1]),
        ]
        slots = jnp.zeros((self.schedule.num_slots, *weights.shape[1:]), weights.dtype)
        ldl = sparse.factorize(self.schedule, add(slots, self.slots, jnp.concatenate(values)))
        expected = len(matrix.row_diagonal) + jnp.sum(is_positive, axis=0)
        is_regular = jnp.all(jnp.isfinite(ldl.pivots) & (ldl.pivots != 0), axis=0)
        return Factor(ldl, is_regular & (jnp.sum(ldl.pivots < 0, axis=0) == expected))

    @jax.jit
    def solve(self, factor: Factor, primal: Array, dual: Array) -> tuple[Array, Array]:
        border = jnp.zeros((len(self.wide_vectors), *primal.shape[1:]), primal.dtype)
        vector = read(jnp.concatenate([primal, dual, border]), self.order)
        vector = read(sparse.solve(self.schedule, factor.ldl, vector), self.places)
        return vector[: len(primal)], vector[len(primal) : len(primal) + len(dual)]

    @jax.jit
    def multiply(self, matrix: KKTMatrix, primal: Array, dual: Array) -> tuple[Array, Array]:
        return self.operator.multiply(matrix, primal, dual)


@functools.lru_cache(maxsize=32)
def _order(pattern: KKTPattern) -> tuple[Graph, Ordering] | None:
    graph = build_graph(pattern)
    ordering = find_ordering(graph.adjacency(), graph.goes_first)
    return None if ordering is None else (graph, ordering)


def factorisation_cost(pattern: KKTPattern) -> float:
    ordered = _order(pattern)
    return math.inf if ordered is None else ordered[1].flops


@functools.lru_cache(maxsize=32)
def analyse(pattern: KKTPattern) -> KKTSolver:
    ordered = _order(pattern)
    if ordered is None:
        raise ValueError("This problem is too large to factorise. Solve it with `method=MM()`.")
    graph, ordering = ordered
    places = np.argsort(ordering.order)
    rows, columns = (np.append(places, places[side]) for side in (graph.rows, graph.columns))
    solver = KKTSolver(
        KKTOperator(pattern),
        sparse.make_schedule(ordering),
        ordering.order,
        places,
        graph.wide_vectors,
        graph.wide_entries,
        graph.pairs,
        sparse.find_slots(ordering, rows, columns),
    )
    return jax.tree.map(lambda indices: indices.astype(np.int32, copy=False), solver)
