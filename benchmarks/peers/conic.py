"""Clarabel and Moreau, on the exponential-cone form of a geometric program."""

from typing import NamedTuple

import clarabel
import moreau
import numpy as np
import scipy.sparse as sp

from ..documents import Terms
from ..timing import Call


class ConeProgram(NamedTuple):
    """Minimise `cost @ z` with `offsets - matrix @ z` in zero, nonnegative and exponential cones.

    `z` holds log x, the log of the objective, and an upper bound on each term of a sum.
    """

    cost: np.ndarray
    matrix: sp.csr_array
    offsets: np.ndarray  # with a batch axis if the coefficients have one
    num_zero: int
    num_nonnegative: int
    num_exponential: int


def cone_program(terms: Terms) -> ConeProgram:
    exponents, logs, rows = _divide_by_larger_side(terms)
    is_equality = rows > terms.num_inequalities
    is_summand = np.bincount(rows)[rows] > 1  # a row of one term is linear, and needs no cone
    is_linear = ~is_summand & ~is_equality
    count, width = int(is_summand.sum()), exponents.shape[1]
    sums = np.unique(rows[is_summand], return_inverse=True)[1]
    adder = sp.csr_array((np.ones(count), (sums, np.arange(count))), (len(set(sums)), count))
    bound_rows, bound_limits = _bound_rows(terms, width)

    def block(left: sp.sparray, right: sp.sparray | None = None) -> sp.sparray:
        return sp.hstack([left, sp.csr_array((left.shape[0], count)) if right is None else right])

    def fixed(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*logs.shape[:-1], len(values)))

    blocks = [
        (block(exponents[is_equality]), -logs[..., is_equality]),
        (block(exponents[is_linear]), -logs[..., is_linear]),
        (block(bound_rows), fixed(bound_limits)),
        (block(sp.csr_array((adder.shape[0], width)), adder), fixed(np.ones(adder.shape[0]))),
        # A cone holds (log of the term, 1, its bound).
        (block(-exponents[is_summand]), logs[..., is_summand]),
        (block(sp.csr_array((count, width))), fixed(np.ones(count))),
        (block(sp.csr_array((count, width)), -sp.eye_array(count)), fixed(np.zeros(count))),
    ]
    matrix = sp.vstack([part for part, _ in blocks], format="csr")
    offsets = np.concatenate([part for _, part in blocks], axis=-1)
    num_zero, num_linear = int(is_equality.sum()), matrix.shape[0] - 3 * count
    by_cone = num_linear + np.arange(3 * count).reshape(3, count).T.ravel()
    order = np.concatenate([np.arange(num_linear), by_cone])
    cost = (np.arange(width + count) == width - 1).astype(float)
    return ConeProgram(
        cost, matrix[order], offsets[..., order], num_zero, num_linear - num_zero, count
    )


def _divide_by_larger_side(terms: Terms) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """The exponents, log coefficients and rows of the terms, once each row is compared with 1."""
    is_negative = np.atleast_2d(terms.coefficients)[0] < 0
    if not np.array_equal(terms.rows[is_negative], np.arange(1, terms.rows[-1] + 1)):
        raise ValueError("In a geometric program each constraint has one negative term.")
    larger_sides = terms.row_sums @ sp.diags_array(is_negative.astype(float))
    larger_sides.eliminate_zeros()
    division = sp.eye_array(len(is_negative)) - terms.row_sums.T @ larger_sides
    rows = terms.rows[~is_negative]
    division = division.tocsr()[~is_negative]
    objective_column = sp.csr_array(-(rows == 0).astype(float)[:, None])
    exponents = sp.hstack([division @ terms.exponents, objective_column], format="csr")
    return exponents, (division @ np.log(np.abs(terms.coefficients)).T).T, rows


def _bound_rows(terms: Terms, width: int) -> tuple[sp.sparray, np.ndarray]:
    identity = sp.eye_array(width - 1, width, format="csr")
    has_lower, has_upper = terms.lower > 0, np.isfinite(terms.upper)
    limits = np.concatenate([-np.log(terms.lower[has_lower]), np.log(terms.upper[has_upper])])
    return sp.vstack([-identity[has_lower], identity[has_upper]]), limits


def clarabel_solver(terms: Terms, time_limit: float = np.inf) -> Call:
    """A call that returns x, at Clarabel's default tolerance of 1e-8."""
    program = cone_program(terms)
    cones = [
        clarabel.ZeroConeT(program.num_zero),
        clarabel.NonnegativeConeT(program.num_nonnegative),
        *[clarabel.ExponentialConeT()] * program.num_exponential,
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_iter = False, time_limit, 500
    no_quadratic = sp.csc_matrix((len(program.cost),) * 2)
    solver = clarabel.DefaultSolver(
        no_quadratic, program.cost, sp.csc_matrix(program.matrix), program.offsets, cones, settings
    )
    return lambda: _to_x(solver.solve().x, terms)


def moreau_solver(terms: Terms) -> Call:
    """A call that returns x for each row of the coefficients, at the default tolerance of 1e-8."""
    program = cone_program(terms)
    matrix, batch = program.matrix.sorted_indices(), len(program.offsets)
    solver = moreau.CompiledSolver(
        n=matrix.shape[1],
        m=matrix.shape[0],
        P_row_offsets=np.zeros(matrix.shape[1] + 1, int),
        P_col_indices=np.zeros(0, int),
        A_row_offsets=matrix.indptr,
        A_col_indices=matrix.indices,
        cones=moreau.Cones(
            num_zero_cones=program.num_zero,
            num_nonneg_cones=program.num_nonnegative,
            num_exp_cones=program.num_exponential,
        ),
        settings=moreau.Settings(device="cpu", batch_size=batch),
    )
    solver.setup(np.zeros(0), matrix.data)
    costs, offsets = np.tile(program.cost, (batch, 1)), np.ascontiguousarray(program.offsets)
    return lambda: _to_x(solver.solve(costs, offsets).x, terms)


def _to_x(z: np.ndarray | list[float], terms: Terms) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(np.asarray(z)[..., : len(terms.lower)])
