import math

import jax
import numpy as np
import pytest

from mmjax._linalg.kkt import KKTPattern, analyse, factorisation_cost


def posynomial(terms):
    """The pattern of a sum of terms, given each one's variables in a row, with shuffled names."""
    size = int(terms.max()) + 1
    columns = np.random.default_rng(0).permutation(size)[np.append(terms, np.arange(size))]
    vectors = np.repeat(np.arange(len(terms) + 1), [terms.shape[1]] * len(terms) + [size])
    none = np.zeros(0, np.int32)
    outer = vectors.astype(np.int32), columns.astype(np.int32)
    return KKTPattern(size, 0, len(terms) + 1, none, none, *outer, none, none)


def chain(size):
    return posynomial(np.arange(size - 1)[:, None] + np.arange(2))


def test_a_long_chain_has_little_fill_and_few_levels():
    schedule = analyse(chain(20_000)).schedule
    assert len(schedule.entries) <= 3 * 20_000
    assert len(schedule.starts) < 40


def test_a_random_graph_is_refused():
    pattern = posynomial(np.random.default_rng(0).integers(60_000, size=(120_000, 3)))
    assert factorisation_cost(pattern) == math.inf
    with pytest.raises(MemoryError, match="MM"):
        analyse(pattern)


def test_a_few_shared_variables_are_not_taken_for_a_random_graph():
    shared = np.random.default_rng(0).integers(300, size=(20_000, 3))
    terms = np.column_stack([300 + np.arange(20_000), shared])
    assert factorisation_cost(posynomial(terms)) < 1e8


def test_dense_terms_become_tiles_and_not_index_tables():
    pattern = posynomial(np.tile(np.arange(150), (1000, 1)))
    assert len(analyse(pattern).schedule.updates) == 0
    assert 1 <= factorisation_cost(pattern) / (1000 * 150**2) < 3


def test_equal_patterns_share_one_analysis_made_of_index_arrays():
    solver = analyse(chain(10))
    assert analyse(chain(10)) is solver
    for leaf in jax.tree.leaves(solver):
        assert isinstance(leaf, np.ndarray)
        assert leaf.dtype in (np.int32, np.uint32)
