"""The optimality conditions near a solution, as the stationary point of one scalar function.

The unknowns are a scaled displacement of each variable and a scaled multiplier for each constraint.
The scales and the active set are constants, so every order of derivative is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._program import Form
from .contact import Contact
from .local import Local, Pair

Unknowns = tuple[Array, Array]

# A spring with less than this part of a variable's own stiffness is what is left of a barrier.
# It is well below 1 because variables that move together can be far softer than any one alone.
_FAINTEST = 1e-2


class Conditions(NamedTuple):
    """Each pair is for the lower and the upper bounds."""

    local: Local
    bounds: Pair  # as they were in the solve
    is_held: Pair
    is_active: Array
    multipliers: Array
    compliance: Array  # how far an active constraint gives way to its multiplier
    forces: Pair  # on the variables that are not held
    springs: Pair  # their stiffness

    @property
    def is_free(self) -> Array:
        return _is_free(self.is_held)

    def _bound_shifts(self, form: Form) -> Pair:
        def shift(new: Array, old: Array) -> Array:
            return jnp.where(jnp.isfinite(old), new - old, 0)

        return jax.tree.map(shift, (form.lower, form.upper), self.bounds)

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

    def lagrangian(self, form: Form, unknowns: Unknowns) -> Array:
        """Its gradient in the unknowns vanishes, and that in the form is the objective's."""
        moves, multipliers = unknowns
        objective, constraints = self.local.values(form, self.displacement(form, unknowns))
        value = objective + jnp.sum(jnp.where(self.is_active, multipliers * constraints, 0))
        # The unknowns that are not in use stay at 0.
        value += jnp.sum(jnp.where(self.is_free, 0, moves**2)) / 2
        value -= jnp.sum(jnp.where(self.is_active, 0, multipliers**2)) / 2
        value -= jnp.sum(self.compliance * (multipliers - self.multipliers) ** 2) / 2
        for shift, force, spring in zip(
            self._bound_shifts(form), self.forces, self.springs, strict=True
        ):
            overlap = self.local.displacement(jnp.where(spring > 0, shift, 0)) - moves
            value += jnp.sum(force * overlap + spring * overlap**2 / 2)
        return value


class _Give(NamedTuple):
    """What is neither rigid nor absent, but acts as a spring."""

    is_soft: Array  # for each constraint
    compliance: Array
    is_held: Pair
    springs: Pair


def make_conditions(local: Local, form: Form, contact: Contact, smoothing: float) -> Conditions:
    """A constraint holds firmly if its multiplier exceeds its slack, both relative."""
    is_firm = local.is_equality | (contact.multipliers > contact.slacks)
    if smoothing:
        give = _smoothed(local, form, contact, smoothing)
    else:
        give = _faint(local, form, contact, is_firm)
    is_soft, is_free = give.is_soft & ~local.is_dropped, _is_free(give.is_held)
    forces, springs = jax.tree.map(
        lambda values: jnp.where(is_free, values, 0), (contact.forces, give.springs)
    )
    return Conditions(
        local=local,
        bounds=(form.lower, form.upper),
        is_held=give.is_held,
        is_active=is_soft | (is_firm & ~local.is_dropped),
        multipliers=contact.multipliers,
        compliance=jnp.where(is_soft, give.compliance, 0),
        forces=forces,
        springs=springs,
    )


def _is_free(is_held: Pair) -> Array:
    return ~(is_held[0] | is_held[1])


def _faint(local: Local, form: Form, contact: Contact, is_firm: Array) -> _Give:
    """Where every force on a variable is faint, an interior-point method stops short of its limit.

    Such a constraint or bound acts as it does in the barrier: as a spring of force over slack.
    """
    curvature = local.curvature(form, contact.multipliers)
    weakest = jnp.maximum(_FAINTEST * curvature, jnp.finfo(curvature).eps ** 2)
    loosest = local.row_squares(form, jnp.where(_is_free(contact.is_held), 1 / weakest, 0))
    compliance = contact.slacks / contact.multipliers

    def spring(force: Array, gap: Array) -> Array:
        stiffness = jnp.abs(force) / gap
        return jnp.where((stiffness > weakest) & (stiffness < jnp.inf), stiffness, 0)

    return _Give(
        is_soft=~is_firm & (contact.multipliers > 0) & (compliance < loosest),
        compliance=compliance,
        is_held=contact.is_held,
        springs=jax.tree.map(spring, contact.forces, local.gaps),
    )


def _smoothed(local: Local, form: Form, contact: Contact, smoothing: float) -> _Give:
    """Every inequality and bound is a spring, but for the bounds of a fixed variable."""

    def stays_held(is_held: Array, gap: Array) -> Array:
        # In the log, 0 is out of any spring's reach.
        return is_held & ((form.lower == form.upper) | (gap == jnp.inf))

    def spring(push: Array, gap: Array) -> Array:
        return 1 / _compliance(push, gap, smoothing)

    return _Give(
        is_soft=~local.is_equality,
        compliance=_compliance(contact.multipliers, contact.slacks, smoothing),
        is_held=jax.tree.map(stays_held, contact.is_held, local.gaps),
        springs=jax.tree.map(spring, (contact.forces[0], -contact.forces[1]), local.gaps),
    )


def _compliance(multiplier: Array, slack: Array, smoothing: float) -> Array:
    """Slack over multiplier, once they are moved to the product `smoothing` at equal difference."""
    half = (slack - multiplier) / 2
    larger = jnp.abs(half) + jnp.hypot(half, smoothing**0.5)
    return jnp.where(half > 0, larger**2 / smoothing, smoothing / larger**2)
