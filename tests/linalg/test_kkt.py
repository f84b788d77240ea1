import jax
import numpy as np
import pytest

from mmjax._linalg.kkt import KKTMatrix, KKTPattern, analyse


def random_pattern(n, row_widths, outer_widths, density, seed=0):
    rng = np.random.default_rng(seed)

    def entries(widths):
        columns = [rng.choice(n, width, replace=False) for width in widths]
        return np.repeat(np.arange(len(widths)), widths), np.concatenate([[], *columns])

    symmetric = np.nonzero(np.tril(rng.random((n, n)) < density))
    indices = (*symmetric, *entries(outer_widths), *entries(row_widths))
    return KKTPattern(n, len(row_widths), len(outer_widths), *(i.astype(np.int32) for i in indices))


def random_matrix(pattern, seed=0, shift=4.0):
    rng = np.random.default_rng(seed)
    return KKTMatrix(
        diagonal=shift + rng.random(pattern.num_variables),
        symmetric=0.1 * rng.normal(size=len(pattern.symmetric_rows)),
        outer=0.3 * rng.normal(size=len(pattern.outer_vectors)),
        outer_weights=rng.choice([-0.1, 0.0, 1.0, 2.0], pattern.num_outer),
        constraint=rng.normal(size=len(pattern.constraint_rows)),
        row_diagonal=10 ** rng.uniform(-1, 2, pattern.num_rows),
    )


def to_dense(pattern, matrix):
    n = pattern.num_variables
    S, V, J = (np.zeros((k, n)) for k in (n, pattern.num_outer, pattern.num_rows))
    np.add.at(S, (pattern.symmetric_rows, pattern.symmetric_columns), matrix.symmetric)
    np.add.at(V, (pattern.outer_vectors, pattern.outer_columns), matrix.outer)
    np.add.at(J, (pattern.constraint_rows, pattern.constraint_columns), matrix.constraint)
    H = np.diag(matrix.diagonal) + S + np.tril(S, -1).T + V.T * matrix.outer_weights @ V
    return np.block([[H, J.T], [J, -np.diag(matrix.row_diagonal)]])


PATTERNS = {
    "diagonal": random_pattern(3, [], [], 0),
    "sparse": random_pattern(40, [2, 0, 3, 30, 1, 4], [2, 3, 0, 40, 40, 25, 1, 2, 3], 0.03),
    "filled": random_pattern(150, [3] * 20 + [100], [3] * 20 + [150, 150], 0.15),
}


@jax.jit
def solve(solver, matrix, vector):
    n = len(matrix.diagonal)
    factor = solver.factorize(matrix)
    solution = solver.solve(factor, vector[:n], vector[n:])
    product = solver.multiply(matrix, vector[:n], vector[n:])
    return jax.numpy.concatenate(solution), jax.numpy.concatenate(product), factor.is_convex


@pytest.mark.parametrize("name", PATTERNS)
def test_agrees_with_numpy(name):
    pattern = PATTERNS[name]
    matrices = [random_matrix(pattern, seed, shift) for seed, shift in enumerate([4, -2, 0])]
    vectors = np.random.default_rng(0).normal(size=(pattern.num_variables + pattern.num_rows, 3))
    lanes = solve(analyse(pattern), jax.tree.map(lambda *x: np.stack(x, -1), *matrices), vectors)
    for k, matrix in enumerate(matrices):
        dense = to_dense(pattern, matrix)
        for result in solve(analyse(pattern), matrix, vectors[:, k]), [x[..., k] for x in lanes]:
            np.testing.assert_allclose(dense @ result[0], vectors[:, k], atol=1e-8)
            np.testing.assert_allclose(result[1], dense @ vectors[:, k], atol=1e-11)
            assert result[2] == (np.sum(np.linalg.eigvalsh(dense) < 0) == pattern.num_rows)
