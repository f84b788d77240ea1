"""The optimality conditions near a solution, as the stationary point of one scalar function.

The unknowns are a scaled displacement of each variable and a scaled multiplier for each constraint.
The scales and the active set are constants, so every order of derivative is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._program import Form
from .contact import Contact
from .local import Local

Unknowns = tuple[Array, Array]


class Conditions(NamedTuple):
    local: Local
    bounds: tuple[Array, Array]  # as they were in the solve
    is_held: tuple[Array, Array]  # at the lower and the upper bound
    is_active: Array
    multipliers: Array
    compliance: Array  # how far an active constraint gives way to its multiplier
    forces: tuple[Array, ...]  # of the bounds that are springs instead of being held
    springs: tuple[Array, ...]

    @property
    def is_free(self) -> Array:
        return ~(self.is_held[0] | self.is_held[1])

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


def make_conditions(local: Local, form: Form, contact: Contact, smoothing: float) -> Conditions:
    """A constraint or bound holds firmly if its multiplier exceeds its slack, both relative."""
    is_inequality = ~local.is_equality & ~local.is_dropped
    is_firm = ~local.is_dropped & (local.is_equality | (contact.multipliers > contact.slacks))
    pushes = contact.forces[0], -contact.forces[1]
    if smoothing:
        is_soft, compliance = (
            is_inequality,
            _compliance(contact.multipliers, contact.slacks, smoothing),
        )
        # In the log, 0 is out of any spring's reach.
        is_fixed = form.lower == form.upper
        pairs = zip(contact.is_held, local.gaps, strict=True)
        is_held = [is_at & (is_fixed | (gap == jnp.inf)) for is_at, gap in pairs]
        springs = [
            1 / _compliance(*pair, smoothing) for pair in zip(pushes, local.gaps, strict=True)
        ]
    else:
        is_held = contact.is_held
        is_soft, compliance, springs = _faint_contacts(local, form, contact)
        is_soft &= is_inequality & ~is_firm
    is_free = ~(is_held[0] | is_held[1])
    return Conditions(
        local=local,
        bounds=(form.lower, form.upper),
        is_held=(is_held[0], is_held[1]),
        is_active=is_firm | is_soft,
        multipliers=contact.multipliers,
        compliance=jnp.where(is_soft, compliance, 0),
        forces=tuple(jnp.where(is_free, force, 0) for force in contact.forces),
        springs=tuple(jnp.where(is_free, spring, 0) for spring in springs),
    )


def _faint_contacts(local: Local, form: Form, contact: Contact) -> tuple[Array, Array, list[Array]]:
    """The constraints that give way, by how much, and the bounds' springs.

    Where every force on a variable is faint, an interior-point method stops short of the constraint
    that holds it. Such a constraint acts as it does in the barrier: as a spring of multiplier over
    slack. It is kept if that is stiffer than the variable itself.
    """
    own, _ = local.stiffness(form, contact.multipliers, ~local.is_dropped)
    is_free = ~(contact.is_held[0] | contact.is_held[1])
    yielding = local.row_squares(form, jnp.where(is_free & (own > 0), 1 / own, 0))
    compliance = contact.slacks / contact.multipliers
    springs = [jnp.abs(force) / gap for force, gap in zip(contact.forces, local.gaps, strict=True)]
    springs = [jnp.where((spring > own) & (spring < jnp.inf), spring, 0) for spring in springs]
    return (contact.multipliers > 0) & (compliance < yielding), compliance, springs


def _compliance(multiplier: Array, slack: Array, smoothing: float) -> Array:
    """Slack over multiplier, once they are moved to the product `smoothing` at equal difference."""
    half = (slack - multiplier) / 2
    larger = jnp.abs(half) + jnp.hypot(half, smoothing**0.5)
    return jnp.where(half > 0, larger**2 / smoothing, smoothing / larger**2)
