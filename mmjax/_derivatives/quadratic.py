"""A quadratic program near its solution: displacements of x, in units of each variable's reach."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.kkt import KKTMatrix, KKTPattern
from .._model.form import QuadraticForm
from .._program.lanes import gather
from .._program.matrices import Operator
from .._program.quadratic import QuadraticPlan
from .._solvers.newton import newton_system
from .._solvers.newton.quadratic_chart import flat_values, hessian_entries
from .._solvers.outcome import Outcome
from .local import Stiffness


class LocalQuadratic(NamedTuple):
    """See `Local`."""

    plan: QuadraticPlan
    x: Array
    units: Array
    row_scales: Array
    size: Array  # of the objective
    is_equality: Array
    is_dropped: Array
    multipliers: Array
    gaps: tuple[Array, Array]

    @property
    def dual_units(self) -> Array:
        return self.size / self.row_scales

    def displacement(self, change: Array) -> Array:
        return change / self.units

    def change(self, displacement: Array) -> Array:
        return displacement * self.units

    def values(self, form: QuadraticForm, displacement: Array) -> tuple[Array, Array]:
        (Q, design, rows), x = _operators(self.plan, form), self.x + self.change(displacement)
        objective = jnp.sum(x * (Q.times(x) / 2 + form.linear)) + form.constant
        objective += jnp.sum((design.times(x) - form.target) ** 2) / 2
        constraints = rows.times(x) - jnp.where(self.is_dropped, 0, form.limits)
        return objective / self.size, constraints / self.row_scales

    def pattern(self, form: QuadraticForm) -> KKTPattern:
        return newton_system(form)[1]

    def matrix(
        self, form: QuadraticForm, multipliers: Array, is_free: Array, is_active: Array
    ) -> KKTMatrix:
        (entries, _), (Q, design, rows) = newton_system(form), _operators(self.plan, form)
        units, row_units = jnp.where(is_free, self.units, 0), is_active / self.row_scales
        symmetric, outer, weights = hessian_entries(entries, Q, design, units)
        jacobian = flat_values(rows) * gather(units, entries.constraint_columns)
        return KKTMatrix(
            diagonal=jnp.zeros_like(units),
            symmetric=symmetric / self.size,
            outer=outer,
            outer_weights=weights / self.size,
            constraint=jacobian * gather(row_units, entries.constraint_rows),
            row_diagonal=jnp.zeros_like(multipliers),
        )

    def stiffness(self, form: QuadraticForm, multipliers: Array, is_active: Array) -> Stiffness:
        Q, design, rows = _operators(self.plan, form)
        curvature = Q.map(jnp.abs).times(self.units) + design.column_squares() * self.units
        columns = rows.map(jnp.square).transpose_times(is_active / self.row_scales**2)
        return Stiffness(self.units * curvature / self.size, self.units**2 * columns)

    def row_squares(self, form: QuadraticForm, weights: Array) -> Array:
        rows = Operator.of(form.constraints, self.plan.constraints)
        return rows.map(jnp.square).times(weights * self.units**2) / self.row_scales**2

    def undefined(self, form: QuadraticForm) -> QuadraticForm:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, bool), form)


def localise_quadratic(
    plan: QuadraticPlan, form: QuadraticForm, outcome: Outcome
) -> LocalQuadratic:
    x, units, size = outcome.x, outcome.reach, jnp.exp(outcome.log_size)
    row_scales = Operator.of(form.constraints, plan.constraints).map(jnp.abs).times(units)
    is_dropped = (row_scales == 0) | jnp.isinf(form.limits)
    row_scales = jnp.where(is_dropped, 1, row_scales)
    return LocalQuadratic(
        plan=plan,
        x=x,
        units=units,
        row_scales=row_scales,
        size=size,
        is_equality=jnp.arange(len(form.limits)) >= form.num_inequalities,
        is_dropped=is_dropped,
        multipliers=outcome.multipliers * row_scales / size,
        gaps=((x - form.lower) / units, (form.upper - x) / units),
    )


def _operators(plan: QuadraticPlan, form: QuadraticForm) -> list[Operator]:
    matrices = form.Q, form.design, form.constraints
    return [Operator.of(*pair) for pair in zip(matrices, plan, strict=True)]
