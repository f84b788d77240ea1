"""A fill-reducing order, by eliminating many nodes of low degree at a time.

Each round removes nodes that do not touch one another, with one sparse product for the fill. This
gives the pattern of the factor and a shallow schedule together with the order, and it can stop at
any round: when what is left is best treated as dense, or when the fill is out of hand.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

MAX_UPDATES = 4e7  # each takes 12 bytes of indices
MAX_DENSE = 12_000
MIN_DENSE = 48


class Ordering(NamedTuple):
    """The nodes of a level are independent. Those after the last level form a dense block."""

    order: np.ndarray
    level_starts: np.ndarray
    rows: np.ndarray  # the factor's entries below the diagonal and left of the dense block,
    columns: np.ndarray  # as places in `order`, sorted by column and then row
    flops: float


def find_ordering(adjacency: sp.csr_array, goes_first: np.ndarray) -> Ordering | None:
    """Order the nodes of a graph, or return `None` if its factor would be too large."""
    size = len(goes_first)
    nodes = np.arange(size, dtype=np.int32)
    tags = np.random.default_rng(0).integers(1 << 38, size=size)
    levels = np.full(size, size)
    edges = [(nodes[:0], nodes[:0])]
    num_levels, updates = 0, 0.0
    while len(nodes):
        degrees = np.diff(adjacency.indptr).astype(np.int64) - 1
        candidates = goes_first[nodes]
        if not candidates.any():
            if _is_dense(degrees):
                break
            candidates = _low_degree(degrees)
        chosen, ranks = _independent_groups(adjacency, np.flatnonzero(candidates), tags[nodes])
        updates += np.sum((degrees[chosen] - ranks) ** 2.0) / 2
        if updates > MAX_UPDATES:
            return None
        levels[nodes[chosen]] = num_levels + ranks
        num_levels += ranks.max() + 1
        neighbours = adjacency[chosen]
        edges.append((nodes[neighbours.indices], np.repeat(nodes[chosen], degrees[chosen] + 1)))
        remains = np.ones(len(nodes), bool)
        remains[chosen] = False
        cliques = neighbours[ranks == 0][:, remains]
        adjacency = adjacency[remains][:, remains] + cliques.T.tocsr() @ cliques
        nodes = nodes[remains]
    if len(nodes) > MAX_DENSE:
        return None
    order = np.argsort(levels, kind="stable")
    level_starts = np.searchsorted(levels[order], np.arange(num_levels + 1))
    rows, columns = _lower_entries(edges, np.argsort(order))
    return Ordering(order, level_starts, rows, columns, float(2 * updates + len(nodes) ** 3 / 3))


def _is_dense(degrees: np.ndarray) -> bool:
    return len(degrees) >= MIN_DENSE and degrees.min() > max(len(degrees) / 8, 24)


def _low_degree(degrees: np.ndarray) -> np.ndarray:
    return degrees <= max(1.2 * degrees.min(), np.quantile(degrees, 0.2))


def _independent_groups(
    adjacency: sp.csr_array, candidates: np.ndarray, tags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Candidates that touch no other chosen one but their twins, and each one's rank among twins.

    Twins have the same neighbours, so once one is eliminated the others cause no more fill.
    """
    neighbours = adjacency[candidates]
    signatures = np.add.reduceat(tags[neighbours.indices], neighbours.indptr[:-1]) % (1 << 38)
    keys = (np.diff(neighbours.indptr).astype(np.int64) << 38) + signatures
    rivals = neighbours[:, candidates]
    is_chosen, is_open = np.zeros(len(keys), bool), np.ones(len(keys), bool)
    while is_open.any():
        bids = np.where(is_open, keys, np.iinfo(np.int64).max)
        is_chosen |= keys == np.minimum.reduceat(bids[rivals.indices], rivals.indptr[:-1])
        is_open = ~(rivals @ is_chosen)
    by_key = np.argsort(keys[is_chosen])
    keys = keys[is_chosen][by_key]
    return candidates[is_chosen][by_key], np.arange(len(keys)) - np.searchsorted(keys, keys)


def _lower_entries(
    edges: list[tuple[np.ndarray, np.ndarray]], places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (places[np.concatenate(side)] for side in zip(*edges, strict=True))
    columns, rows = np.divmod(np.sort((columns * len(places) + rows)[rows > columns]), len(places))
    return rows, columns
