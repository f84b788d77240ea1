"""The implicit function theorem, as one `custom_jvp` that calls itself for every higher order."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._model.form import QuadraticForm
from .._program import Form
from .._solvers.outcome import Outcome
from .._solvers.status import Status
from .conditions import Conditions, Unknowns, make_conditions
from .guard import gate, poison
from .linear import linear_solver
from .quadratic import localise_quadratic
from .signomial import localise_signomial

Leaves = dict[int, Array]  # some of a form's arrays, by position


class Values(NamedTuple):
    """What can be differentiated, for the minimisation of the form."""

    x: Array
    objective: Array
    duals: Array
    slacks: Array  # relative to each constraint's size
    gradient: Any  # of the objective: a form of arrays


class _Options(NamedTuple):
    is_smoothed: bool
    was_factorised: bool


def differentiable_values(
    index: Any, form: Form, outcome: Outcome, smoothing: float, was_factorised: bool
) -> Values:
    """The outcome of solving `form`, with its derivatives. `index` covers the whole form."""
    fixed = lax.stop_gradient(form)
    localise: Any = localise_quadratic if isinstance(form, QuadraticForm) else localise_signomial
    conditions = make_conditions(localise(index, fixed, outcome), fixed, outcome, smoothing)
    return _values(_Options(smoothing > 0, was_factorised), form, conditions, outcome)[0]


def _observe(
    options: _Options, form: Form, unknowns: Unknowns, conditions: Conditions, outcome: Outcome
) -> Values:
    """The values as functions of the form and the unknowns, where the conditions hold."""
    local, size = conditions.local, jnp.exp(outcome.log_size)
    _, constraints = local.values(form, conditions.displacement(form, unknowns))
    gradient = jax.grad(conditions.lagrangian)(form, unknowns, options.is_smoothed)
    return Values(
        x=outcome.x + conditions.change(form, unknowns),
        objective=outcome.objective,
        duals=jnp.where(conditions.is_active, unknowns[1] * local.dual_units, 0),
        slacks=-constraints,
        gradient=jax.tree.map(lambda leaf: size * leaf, gradient),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(
    options: _Options, form: Form, conditions: Conditions, outcome: Outcome
) -> tuple[Values, Unknowns]:
    unknowns = conditions.solution()
    values = _observe(options, form, unknowns, conditions, outcome)._replace(x=outcome.x)
    return jax.tree.map(lambda leaf: jnp.nan_to_num(leaf), values)._replace(
        objective=outcome.objective
    ), unknowns


def _values_jvp(options: _Options, primals: Any, tangents: Any) -> tuple[Any, Any]:
    form, conditions, outcome = primals
    # This rule may be traced after the caller has left `jax.enable_x64`.
    with jax.enable_x64(outcome.x.dtype == np.float64):
        conditions, outcome = lax.stop_gradient((conditions, outcome))
        values, unknowns = _values(options, form, conditions, outcome)
        moving = {
            position: tangent
            for position, tangent in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(tangent, SymbolicZero)
        }
        is_solved = outcome.status == Status.SOLVED
        inner, inner_moving = gate(is_solved, (form, unknowns)), _masked(is_solved, moving)
        result = _masked(is_solved, _tangents(options, *inner, conditions, outcome, inner_moving))
        undefined = _select(conditions.local.undefined(lax.stop_gradient(form)), moving)
        undefined = jax.tree.map(lambda mask: mask | ~is_solved, undefined)
        spoilt = poison(_select(form, moving), moving, undefined, result[0])
        return (values, unknowns), (spoilt, result[1])


_values.defjvp(_values_jvp, symbolic_zeros=True)


def _select(form: Form, moving: Leaves) -> Leaves:
    leaves = jax.tree.leaves(form)
    return {position: leaves[position] for position in moving}


def _masked(keep: Array, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), tree)


def _tangents(
    options: _Options,
    form: Form,
    unknowns: Unknowns,
    conditions: Conditions,
    outcome: Outcome,
    moving: Leaves,
) -> tuple[Values, Unknowns]:
    (leaves, tree), data = jax.tree.flatten(form), _select(form, moving)
    flat, unravel = ravel_pytree(unknowns)

    def form_with(data: Leaves) -> Form:
        return tree.unflatten([data.get(position, leaf) for position, leaf in enumerate(leaves)])

    @functools.partial(jax.value_and_grad, argnums=1)
    def with_residual(data: Leaves, flat: Array) -> Array:
        return conditions.lagrangian(form_with(data), unravel(flat), options.is_smoothed)

    def observe(data: Leaves, flat: Array) -> Values:
        return _observe(options, form_with(data), unravel(flat), conditions, outcome)

    _, (envelope, drift) = jax.jvp(lambda data: with_residual(data, flat), (data,), (moving,))
    _, product = jax.linearize(lambda flat: with_residual(data, flat)[1], flat)
    solve = linear_solver(conditions, lax.stop_gradient(form), options.was_factorised)
    flat_tangent = lax.custom_linear_solve(product, -drift, solve, symmetric=True)
    _, tangents = jax.jvp(observe, (data, flat), (moving, flat_tangent))
    # By the envelope theorem, the objective does not need the linear solve.
    return tangents._replace(objective=jnp.exp(outcome.log_size) * envelope), unravel(flat_tangent)
