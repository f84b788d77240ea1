"""The graph of the matrix that is factorised.

Its nodes are the variables, then the constraint rows, then the wide outer vectors. A narrow outer
vector is multiplied out into entries of H. A wide one would make H dense, so it borders the matrix
instead, with entries `sqrt|w| v` and diagonal `-sign(w)`: eliminating that node gives `w v v'`.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .system import KKTPattern

NARROW = 12


class Graph(NamedTuple):
    num_nodes: int
    wide_vectors: np.ndarray
    wide_entries: np.ndarray
    pairs: tuple[np.ndarray, np.ndarray]  # the entries of narrow vectors that multiply each other
    rows: np.ndarray  # the two ends of each entry of S, of J, of a wide vector, and of each pair
    columns: np.ndarray
    goes_first: np.ndarray  # bool, for each node

    def adjacency(self) -> sp.csr_array:
        """The symmetric Boolean matrix of the edges, with a full diagonal."""
        nodes = np.arange(self.num_nodes, dtype=np.int32)
        rows = np.concatenate([self.rows, self.columns, nodes])
        columns = np.concatenate([self.columns, self.rows, nodes])
        return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (self.num_nodes,) * 2)


def build_graph(pattern: KKTPattern) -> Graph:
    vectors, columns = pattern.outer_vectors, pattern.outer_columns
    is_wide = np.bincount(vectors, minlength=pattern.num_outer) > NARROW
    wide_entries = np.flatnonzero(is_wide[vectors])
    first_wide = pattern.num_variables + pattern.num_rows
    wide_nodes = first_wide + np.cumsum(is_wide)[vectors[wide_entries]] - 1

    narrow_entries = np.flatnonzero(~is_wide[vectors])
    left, right = (narrow_entries[side] for side in pairs_within(vectors[narrow_entries]))
    # Two entries in one column meet twice on the diagonal.
    twice = (columns[left] == columns[right]) & (left != right)
    left, right = np.append(left, left[twice]), np.append(right, right[twice])

    # A variable's own pivot may be no more than the regularisation until its rows have added to it.
    num_nodes = first_wide + int(is_wide.sum())
    goes_first = np.zeros(num_nodes, bool)
    row_widths = np.bincount(pattern.constraint_rows, minlength=pattern.num_rows)
    goes_first[pattern.num_variables : first_wide] = row_widths <= NARROW

    ends = [
        (pattern.symmetric_rows, pattern.symmetric_columns),
        (pattern.num_variables + pattern.constraint_rows, pattern.constraint_columns),
        (wide_nodes, columns[wide_entries]),
        (columns[left], columns[right]),
    ]
    rows, columns = (np.concatenate(side, dtype=np.int32) for side in zip(*ends, strict=True))
    wide_vectors = np.flatnonzero(is_wide)
    return Graph(num_nodes, wide_vectors, wide_entries, (left, right), rows, columns, goes_first)


def pairs_within(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All `(i, j)` with `i >= j` and `groups[i] == groups[j]`, ordered by `j`, of sorted groups."""
    places = np.arange(len(groups))
    counts = np.cumsum(np.bincount(groups))[groups] - places
    offsets = np.cumsum(counts) - counts - places
    return np.arange(counts.sum()) - np.repeat(offsets, counts), np.repeat(places, counts)
