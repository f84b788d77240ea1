"""The optimality conditions near a solution, as the stationary point of one scalar function.

The unknowns are a scaled displacement of each variable and a scaled multiplier for each constraint.
The scales and the active set are constants, so every order of derivative is exact.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.kkt import KKTMatrix, KKTPattern
from .._program import Form
from .._solvers.outcome import Outcome

Unknowns = tuple[Array, Array]


class Stiffness(NamedTuple):
    """Positive diagonals that stand in for the blocks of the conditions' Jacobian."""

    variables: Array  # the curvature of the MM surrogate
    column_squares: Array  # of the active constraints' gradients


class Local(Protocol):
    """A program of either kind in the units of its solution. It is a pytree of constants."""

    @property
    def is_equality(self) -> Array: ...

    @property
    def is_dropped(self) -> Array:
        """The constraints that say nothing at the solution, such as `0 == 0`."""
        ...

    @property
    def multipliers(self) -> Array: ...

    @property
    def dual_units(self) -> Array:
        """What turns the multipliers into the user's."""
        ...

    @property
    def gaps(self) -> tuple[Array, Array]:
        """The displacements that reach the lower and the upper bound, both nonnegative."""
        ...

    def displacement(self, change: Array) -> Array:
        """The displacement that changes x by this much."""
        ...

    def change(self, displacement: Array) -> Array: ...

    def values(self, form: Any, displacement: Array) -> tuple[Array, Array]:
        """The objective over its size, and the constraints over theirs."""
        ...

    def pattern(self, form: Any) -> KKTPattern: ...

    def matrix(self, form: Any, multipliers: Array, is_free: Array, is_active: Array) -> KKTMatrix:
        """The Lagrangian's Hessian and the constraints' Jacobian, with both diagonals zero."""
        ...

    def stiffness(self, form: Any, multipliers: Array, is_active: Array) -> Stiffness: ...

    def row_squares(self, form: Any, weights: Array) -> Array:
        """Each constraint's squared gradient, weighted by variable."""
        ...

    def undefined(self, form: Any) -> Any:
        """A form of masks: the numbers with respect to which there is no derivative."""
        ...


class Conditions(NamedTuple):
    local: Any
    bounds: tuple[Array, Array]  # as they were in the solve
    is_held: tuple[Array, Array]  # at the lower and the upper bound
    is_active: Array
    multipliers: Array
    compliance: Array  # how far an active constraint gives way to its multiplier: 0 unless smoothed
    forces: tuple[Array, Array]  # on the bounds that are smoothed instead of held
    springs: tuple[Array, Array]

    @property
    def is_free(self) -> Array:
        return ~(self.is_held[0] | self.is_held[1])

    def solution(self) -> Unknowns:
        return jnp.zeros_like(self.bounds[0]), self.multipliers

    def _bound_shifts(self, form: Form) -> list[Array]:
        pairs = zip((form.lower, form.upper), self.bounds, strict=True)
        return [jnp.where(jnp.isfinite(old), new - old, 0) for new, old in pairs]

    def change(self, form: Form, unknowns: Unknowns) -> Array:
        """How far x is from the solve's."""
        held = self._held_change(form)
        return jnp.where(self.is_free, self.local.change(unknowns[0]), held)

    def _held_change(self, form: Form) -> Array:
        lower, upper = self._bound_shifts(form)
        return jnp.where(self.is_held[0], lower, jnp.where(self.is_held[1], upper, 0))

    def displacement(self, form: Form, unknowns: Unknowns) -> Array:
        return jnp.where(
            self.is_free, unknowns[0], self.local.displacement(self._held_change(form))
        )

    def lagrangian(self, form: Form, unknowns: Unknowns, smoothed: bool) -> Array:
        """Its gradient in the unknowns vanishes, and that in the form is the objective's."""
        moves, multipliers = unknowns
        objective, constraints = self.local.values(form, self.displacement(form, unknowns))
        value = objective + jnp.sum(jnp.where(self.is_active, multipliers * constraints, 0))
        # The unknowns that are not in use stay at 0.
        value += jnp.sum(jnp.where(self.is_free, 0, moves**2)) / 2
        value -= jnp.sum(jnp.where(self.is_active, 0, multipliers**2)) / 2
        if not smoothed:
            return value
        value -= jnp.sum(self.compliance * (multipliers - self.multipliers) ** 2) / 2
        for shift, force, spring in zip(
            self._bound_shifts(form), self.forces, self.springs, strict=True
        ):
            overlap = self.local.displacement(jnp.where(spring > 0, shift, 0)) - moves
            value += jnp.sum(force * overlap + spring * overlap**2 / 2)
        return value


def make_conditions(local: Local, form: Form, outcome: Outcome, smoothing: float) -> Conditions:
    """A constraint or bound is active if its multiplier exceeds its slack, both being relative."""
    zeros = jnp.zeros_like(outcome.x)

    def constraints_and_lagrangian(displacement: Array) -> tuple[Array, Array]:
        objective, constraints = local.values(form, displacement)
        weights = jnp.where(local.is_dropped, 0, local.multipliers)
        return objective + jnp.sum(weights * constraints), constraints

    gradient, constraints = jax.grad(constraints_and_lagrangian, has_aux=True)(zeros)
    below, above = local.gaps
    is_fixed = form.lower == form.upper
    is_low = outcome.is_zero | (gradient > below) | (is_fixed & (gradient >= 0))
    is_high = ~is_low & ((-gradient > above) | is_fixed)
    is_active = (local.is_equality | (local.multipliers > -constraints)) & ~local.is_dropped
    exact = Conditions(
        local=local,
        bounds=(form.lower, form.upper),
        is_held=(is_low, is_high),
        is_active=is_active,
        multipliers=jnp.where(is_active, local.multipliers, 0),
        compliance=jnp.zeros_like(constraints),
        forces=(zeros, zeros),
        springs=(zeros, zeros),
    )
    if not smoothing:
        return exact

    is_soft = ~is_fixed & ~(outcome.is_zero & (below == jnp.inf))
    forces = jnp.where(is_low & is_soft, gradient, 0), jnp.where(is_high & is_soft, -gradient, 0)
    springs = (
        jnp.where(is_soft, 1 / _compliance(force, gap, smoothing), 0)
        for force, gap in zip(forces, local.gaps, strict=True)
    )
    compliance = _compliance(exact.multipliers, -constraints, smoothing)
    return exact._replace(
        is_held=(is_low & ~is_soft, is_high & ~is_soft),
        is_active=~local.is_dropped,
        compliance=jnp.where(local.is_equality | local.is_dropped, 0, compliance),
        forces=(forces[0], -forces[1]),
        springs=(next(springs), next(springs)),
    )


def _compliance(multiplier: Array, slack: Array, smoothing: float) -> Array:
    """Slack over multiplier, once they are moved to the product `smoothing` at equal difference."""
    half = (slack - multiplier) / 2
    larger = jnp.abs(half) + jnp.hypot(half, smoothing**0.5)
    return jnp.where(half > 0, larger**2 / smoothing, smoothing / larger**2)
