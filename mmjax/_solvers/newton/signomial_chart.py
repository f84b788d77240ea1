"""Two views of a signomial program, chosen lane by lane.

In the logarithmic view the variables are `log x` and the constraints are `log(positive side) -
log(negative side)`: a GP is convex, and orders of magnitude are cheap to cross. In the linear view
they are `x` and `positive side - negative side`: linear constraints stay linear, and 0 is near.
The two share all their derivatives but for a few weights, since a step is `dx / x` in both.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg.kkt import KKTMatrix, KKTPattern, KKTSolver
from ..._model.form import TermPattern
from ..._program.lanes import gather, largest, segment_sum, shared, total
from ..._program.objective import is_logarithm
from ..._program.signomial import SignomialEvaluation, SignomialProgram
from ..._program.terms import split_sides
from ..balancing import balance_equations
from .chart import Curvature, Model, Repulsion

# The linear view is tried first when this fraction of the rows is not convex in the logarithmic one.
_MOSTLY_SIGNOMIAL = 0.2
# The linear view hands over when the objective's log has moved this far.
_LOG_RANGE = 18.0
# A lower bound this far below the origin is as good as none.
_LOG_DEEP = 10.0


class RowIndex(NamedTuple):
    """The (row, variable) pairs, or links, that the gradients of the rows have."""

    entry_links: Any
    link_rows: Any
    link_variables: Any
    constraint_links: Any
    # The Hessian of a side's log holds the outer product of its gradient, unless it has one term.
    # So a row needs one such vector if it has three terms, and a second if it has more.
    first_rows: Any
    first_links: Any
    second_rows: Any
    second_links: Any


def signomial_system(pattern: TermPattern) -> tuple[RowIndex, KKTPattern]:
    count, first = pattern.num_variables, 1 + len(pattern.wrappers)
    num_rows, num_terms = first + len(pattern.is_equality), len(pattern.term_rows)
    keys = pattern.term_rows[pattern.entry_terms].astype(np.int64) * count + pattern.entry_variables
    links, entry_links = np.unique(keys, return_inverse=True)
    link_rows, link_variables = np.divmod(links, count)

    sizes, is_constraint = (
        np.bincount(pattern.term_rows, minlength=num_rows),
        np.arange(num_rows) >= first,
    )
    has_first = np.where(is_constraint, sizes >= 3, sizes >= 2)
    has_first[1:first] = True
    has_second = is_constraint & (sizes >= 4)
    vectors, columns, num_outer = [pattern.entry_terms], [pattern.entry_variables], num_terms
    selections = []
    for has_vector in (has_first, has_second):
        chosen = np.flatnonzero(has_vector[link_rows])
        vectors.append(num_outer + (np.cumsum(has_vector) - 1)[link_rows[chosen]])
        columns.append(link_variables[chosen])
        num_outer += int(has_vector.sum())
        selections += [np.flatnonzero(has_vector), chosen]

    constraint_links, none = np.flatnonzero(link_rows >= first), np.zeros(0, np.int32)
    index = [entry_links, link_rows, link_variables, constraint_links, *selections]
    entries = [np.concatenate(vectors), np.concatenate(columns)]
    entries += [link_rows[constraint_links] - first, link_variables[constraint_links]]
    system = KKTPattern(
        count, num_rows - first, num_outer, none, none, *(part.astype(np.int32) for part in entries)
    )
    return RowIndex(*(part.astype(np.int32) for part in index)), system


def prefers_linear_view(program: SignomialProgram) -> Array:
    is_awkward = jnp.concatenate([~program.has_convex_objective[None], ~program.is_convex_row])
    is_polynomial = jnp.all(program.exponents >= 0, axis=0)
    is_mostly_signomial = jnp.mean(is_awkward, axis=0) >= _MOSTLY_SIGNOMIAL
    return ~program.is_convex & (is_polynomial | is_mostly_signomial)


class SignomialChart(NamedTuple):
    """See `Chart`."""

    exponents: Array  # 0 for a fixed variable
    is_linear: Array
    origin: Array  # the point of unit size
    log_scales: Array  # of the rows, where they are not taken in logs

    def _has_log_objective(self, program: SignomialProgram) -> Array:
        return program.has_one_sign & ~self.is_linear

    def _objective_size(self, program: SignomialProgram, evaluation: SignomialEvaluation) -> Array:
        size = jnp.exp(evaluation.parts.log_size - self.log_scales[0])
        return jnp.where(self._has_log_objective(program), 1, size)

    def _sides(self, program: SignomialProgram, evaluation: SignomialEvaluation) -> Array:
        """The slope of each constraint in the log of its sides, but for the sign."""
        first = program.index.first_constraint
        scaled = jnp.exp(evaluation.log_sides[first:] - self.log_scales[first:, None])
        return jnp.where(self.is_linear, scaled, 1)

    def values(
        self, program: SignomialProgram, evaluation: SignomialEvaluation
    ) -> tuple[Array, Array]:
        parts, sides = evaluation.parts, self._sides(program, evaluation)
        logarithm = jnp.where(program.counts[0, 1] > 0, -parts.log_size, parts.log_size)
        scaled = parts.value * jnp.exp(-self.log_scales[0])
        return (
            jnp.where(self._has_log_objective(program), logarithm, scaled),
            jnp.where(self.is_linear, sides[:, 0] - sides[:, 1], evaluation.constraints),
        )

    def gaps(self, program: SignomialProgram, point: Array) -> tuple[Array, Array]:
        below, above = point - program.lower, program.upper - point
        size = jnp.exp(point - self.origin)
        return (
            jnp.where(self.is_linear, -size * jnp.expm1(-below), below),
            jnp.where(self.is_linear, size * jnp.expm1(above), above),
        )

    def inside(self, program: SignomialProgram, point: Array, margin: Array) -> Array:
        ends = jnp.stack([program.lower, point, program.upper]) - self.origin
        lower, middle, upper = jnp.where(self.is_linear, jnp.exp(ends), ends)
        margin = margin * jnp.minimum(upper - lower, 1)
        middle = jnp.clip(middle, lower + margin, upper - margin)
        point = self.origin + jnp.where(self.is_linear, jnp.log(middle), middle)
        return jnp.clip(point, program.lower, program.upper)

    def move(self, program: SignomialProgram, point: Array, step: Array) -> Array:
        point += jnp.where(self.is_linear, jnp.log1p(step), step)
        return jnp.clip(point, program.lower, program.upper)

    def remoteness(self, program: SignomialProgram, point: Array) -> Array:
        # In logs, distance costs no accuracy until it is several orders larger.
        offsets = point - self.origin
        return jnp.where(self.is_linear, largest(offsets), largest(jnp.abs(offsets)) / 40)

    def repulsion(self, program: SignomialProgram, point: Array) -> Repulsion:
        """`x - log x` below the origin: without it, a variable that vanishes never comes back."""
        applies = ~self.is_linear & ~program.is_convex & (program.lower < self.origin - _LOG_DEEP)
        depth = jnp.where(applies, jnp.minimum(point - self.origin, 0), 0)
        size = jnp.exp(depth)
        return Repulsion(total(size - 1 - depth), size - 1, jnp.where(depth < 0, size, 0))

    def model(
        self,
        rows: RowIndex,
        program: SignomialProgram,
        evaluation: SignomialEvaluation,
        multipliers: Array,
        emphasis: Array,
    ) -> Model:
        index, first = program.index, program.index.first_constraint
        size = self._objective_size(program, evaluation)
        sides = self._sides(program, evaluation)
        constraints = jnp.stack([sides[:, 0], -sides[:, 1]], axis=1)
        slopes = jnp.concatenate([emphasis * size * evaluation.parts.slopes, constraints])
        gradients = _side_gradients(program, rows, self.exponents, evaluation.shares)
        links = _mix(rows, gradients, slopes)

        ones, zeros = jnp.ones_like(slopes[:first, 0]), jnp.zeros_like(slopes[:first, 0])
        factors = [jnp.concatenate([ones, 0 * multipliers]), jnp.concatenate([zeros, multipliers])]
        objective_gradient, constraint_gradient = (
            segment_sum(
                links * gather(factor, rows.link_rows), rows.link_variables, index.num_variables
            )
            for factor in factors
        )
        slopes *= jnp.concatenate([ones, multipliers])[:, None]
        wrappers = emphasis * size * evaluation.parts.curvatures
        diagonal = jnp.where(self.is_linear, -(objective_gradient + constraint_gradient), 0)
        stretch = jnp.where(self.is_linear, jnp.exp(evaluation.point - self.origin), 1)
        drift = jnp.where(program.has_one_sign, jnp.abs(jnp.log(size)), jnp.log(size))
        return Model(
            objective_gradient=objective_gradient,
            constraint_gradient=constraint_gradient,
            jacobian=gather(links, rows.constraint_links),
            curvature=Curvature(
                diagonal,
                diagonal[:0],
                *self._outer(rows, program, evaluation, gradients, slopes, wrappers),
            ),
            stretch=stretch,
            metric=jnp.minimum(stretch, 1) ** 2,
            nonlinearity=1.0,
            is_off_chart=self.is_linear & (drift > _LOG_RANGE),
            size=size,
            value=size
            * jnp.exp(jnp.log(jnp.abs(evaluation.objective)) - evaluation.parts.log_size),
        )

    def _outer(
        self,
        rows: RowIndex,
        program: SignomialProgram,
        evaluation: SignomialEvaluation,
        gradients: Array,
        slopes: Array,
        wrappers: Array,
    ) -> tuple[Array, Array, Array]:
        """The outer products of the Hessian in log x: their entries, and both sets of weights.

        `log(sum of terms)` has the Hessian `sum(share * a a') - g g'`, with `g` its gradient and
        `a` a term's exponents. The sum itself has only the first part.
        """
        first = program.index.first_constraint
        in_logs = jnp.broadcast_to(~self.is_linear, slopes[:, 0].shape)
        in_logs = in_logs.at[0].set(self._has_log_objective(program)).at[1:first].set(False)
        slopes = jnp.where(in_logs[:, None] & (program.counts <= 1), 0, slopes)
        larger = _larger_side(program)
        wrapped = evaluation.log_sides[1:first]
        ratios = jnp.exp(wrapped[:, 1] - wrapped[:, 0])
        mixture = larger.at[1:first].set(jnp.stack([jnp.ones_like(ratios), -ratios], axis=1))

        def weights(slopes: Array, wrappers: Array) -> Array:
            pulls = jnp.where(in_logs[:, None], -slopes, 0)
            of_first = jnp.sum(pulls * larger, axis=1).at[1:first].set(wrappers)
            of_second = jnp.sum(pulls * (1 - larger), axis=1)
            of_terms = program.term_weights(evaluation, slopes)
            return jnp.concatenate(
                [of_terms, gather(of_first, rows.first_rows), gather(of_second, rows.second_rows)]
            )

        is_log = shared(is_logarithm(program.index.wrappers), slopes[:, 0])
        convex_wrappers = jnp.where(is_log & (program.weights > 0), wrappers, 0)
        return (
            _outer_entries(rows, self.exponents, gradients, mixture, 1 - larger),
            weights(slopes, wrappers),
            weights(jnp.maximum(slopes, 0), convex_wrappers),
        )

    def multiplier_units(self, program: SignomialProgram, evaluation: SignomialEvaluation) -> Array:
        larger = jnp.max(self._sides(program, evaluation), axis=1)
        return larger / self._objective_size(program, evaluation)


def signomial_chart(
    rows: RowIndex, program: SignomialProgram, point: Array, margin: Array, is_second_view: Array
) -> tuple[SignomialChart, SignomialEvaluation]:
    """A chart that is scaled at `point`, and the evaluation there, moved off the bounds."""
    is_linear = prefers_linear_view(program) ^ (is_second_view & ~program.is_convex)
    origin = jnp.where(is_linear, jnp.maximum(point, program.anchor), program.anchor)
    chart = SignomialChart(_free_exponents(program), is_linear, origin, program.typical)
    evaluation = program.evaluate(chart.inside(program, point, margin))
    sizes = jnp.logaddexp(evaluation.log_sides[:, 0], evaluation.log_sides[:, 1])
    sizes = jnp.maximum(sizes.at[0].set(evaluation.parts.log_size), program.typical)
    return chart._replace(log_scales=sizes), evaluation


def balanced_point(rows: RowIndex, solver: KKTSolver, program: SignomialProgram) -> Array:
    """Solve the balancing problem, whose Hessian is that of a GP with equal shares.

    A row of two terms has no outer product, so it enters as a soft constraint.
    """
    balance, index = balance_equations(program), program.index
    first, exponents = index.first_constraint, program.exponents
    gradients = _side_gradients(program, rows, exponents, balance.portions)
    counts = jnp.sum(program.counts, axis=1)
    has_mean = jnp.zeros(len(counts), bool).at[rows.first_rows].set(True)
    has_mean, both = shared(has_mean, counts), jnp.ones_like(program.counts)
    weights = [
        jnp.where(gather(has_mean, index.term_rows), balance.term_weights, 0),
        gather(-balance.row_weights * counts, rows.first_rows),
        gather(0 * counts, rows.second_rows),
    ]
    is_pair = ~has_mean & jnp.all(program.counts == 1, axis=1)
    differences = _mix(rows, gradients, jnp.stack([is_pair * 2.0, is_pair * -2.0], axis=1))
    model = Curvature(
        balance.diagonal,
        balance.diagonal[:0],
        _outer_entries(rows, exponents, gradients, both, both),
        jnp.concatenate(weights),
        balance.diagonal,
    )
    jacobian, softness = gather(differences, rows.constraint_links), 2 / balance.row_weights[first:]
    factor = solver.factorize(KKTMatrix(*model[:4], jacobian, softness))
    point, _ = solver.solve(factor, balance.rhs, jnp.zeros_like(softness))
    return jnp.clip(jnp.where(jnp.isfinite(point), point, 0), program.lower, program.upper)


def _free_exponents(program: SignomialProgram) -> Array:
    is_free = gather(program.lower < program.upper, program.index.entry_variables)
    return jnp.where(is_free, program.exponents, 0)


def _larger_side(program: SignomialProgram) -> Array:
    """1 for the side with more terms, and 0 for the other."""
    is_negative = program.counts[:, 1] > program.counts[:, 0]
    return jnp.stack([~is_negative, is_negative], axis=1).astype(program.counts.dtype)


def _side_gradients(
    program: SignomialProgram, rows: RowIndex, exponents: Array, shares: Array
) -> Array:
    """For each link, the share-weighted exponents of the positive and of the negative side."""
    by_side = gather(split_sides(shares, program.is_negative, 0), program.index.entry_terms)
    return segment_sum(by_side * exponents[:, None], rows.entry_links, len(rows.link_rows))


def _mix(rows: RowIndex, gradients: Array, side_weights: Array) -> Array:
    weighted = gradients * gather(side_weights, rows.link_rows)
    return weighted[:, 0] + weighted[:, 1]


def _outer_entries(
    rows: RowIndex, exponents: Array, gradients: Array, first: Array, second: Array
) -> Array:
    first_entries = gather(_mix(rows, gradients, first), rows.first_links)
    second_entries = gather(_mix(rows, gradients, second), rows.second_links)
    return jnp.concatenate([exponents, first_entries, second_entries])
