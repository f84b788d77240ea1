"""The jitted part of a solve, and the cache of what it needs from the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._derivatives import differentiable_values
from .._model.form import QuadraticForm
from .._program import Form, make_plan
from .._program.terms import TermIndex
from .._solvers.choice import choose_method
from .._solvers.driver import Watch
from .._solvers.method import Method
from .._solvers.newton import Newton
from .._solvers.run import Limits, Plans, run
from .._solvers.starts import Guess
from .._solvers.status import Status
from . import progress
from .solution import Certificate, WarmStart


class Options(NamedTuple):
    """All that shapes the compiled code, besides the structure of the form."""

    method: Method
    starts: int
    smoothing: float
    history_length: int
    shows_progress: bool
    dtype: np.dtype  # of the arithmetic
    result_dtype: np.dtype
    sign: int
    num_variables: int  # the user's
    num_constraints: int
    has_parameters: bool


class Setup(NamedTuple):
    method: Method
    plans: Plans
    index: Any  # of the whole form, before presolve
    num_multipliers: int  # after presolve


def set_up(form: Form, method: Method | None) -> Setup:
    """Choose the method and put its index arrays on the device, once for each structure."""
    leaves, tree = jax.tree.flatten(form)
    return _set_up(tree, tuple(np.shape(leaf) for leaf in leaves), method)


@functools.lru_cache(maxsize=32)
def _set_up(tree: Any, shapes: tuple[tuple[int, ...], ...], method: Method | None) -> Setup:
    form = jax.tree.unflatten(tree, [np.broadcast_to(0.0, shape) for shape in shapes])
    method = choose_method(form) if method is None else method
    plan: Any = make_plan(form)
    if isinstance(form, QuadraticForm):
        index, count = plan, len(form.limits)
    else:
        index = None if plan.split is None else TermIndex.of(form.pattern)
        count = len(plan.index.is_equality)
    with jax.ensure_compile_time_eval():
        plans, index = jax.device_put((Plans(plan, method.plan(form)), index))
    return Setup(method, plans, index, count)


@functools.partial(jax.jit, static_argnums=0)
def solve_form(
    options: Options,
    plans: Plans,
    index: Any,
    form: Form,
    guess: Guess,
    limits: Limits,
    seed: Array,
) -> tuple[dict[str, Any], Any]:
    """The arrays of a `Solution`, and the gradient of the objective if there are parameters."""
    form, guess, limits = _cast((form, guess, limits), options.dtype)
    report = functools.partial(progress.report, options.sign) if options.shows_progress else None
    watch = Watch(options.history_length, report)
    fixed = lax.stop_gradient((form, guess, limits))
    outcome = run(options.method, watch, options.starts, plans, *fixed, seed)
    index = plans.program.index if index is None else index  # pyright: ignore
    was_factorised = isinstance(options.method, Newton)
    values = differentiable_values(index, form, outcome, options.smoothing, was_factorised)

    variables, constraints = slice(options.num_variables), slice(options.num_constraints)
    weights = jnp.where(outcome.status == Status.INFEASIBLE, outcome.multipliers, 0)
    weights /= jnp.maximum(jnp.max(jnp.abs(weights), initial=0), jnp.finfo(weights).tiny)
    history = outcome.history
    if history is not None:
        points = None if history.x is None else history.x[:, variables]
        history = history._replace(objective=options.sign * history.objective, x=points)
    fields = dict(
        x=values.x[variables],
        objective=options.sign * values.objective,
        status=outcome.status,
        iterations=outcome.iterations,
        duals=values.duals[constraints],
        bound_duals=(values.gradient.lower + values.gradient.upper)[variables],
        slacks=values.slacks[constraints],
        residuals=outcome.residuals,
        vanishing=outcome.vanishing[variables],
        diverging=outcome.diverging[variables],
        certificate=Certificate(weights[constraints], outcome.ray[variables]),
        history=history,
        _warm_start=WarmStart(outcome.x, outcome.warm_multipliers),
    )
    elasticity = None
    if options.has_parameters:
        objective = jnp.where(outcome.status == Status.SOLVED, values.objective, 1)
        elasticity = jax.tree.map(lambda leaf: leaf / objective, values.gradient)
    return _cast(fields, options.result_dtype), elasticity


def _cast(tree: Any, dtype: np.dtype) -> Any:
    def cast(leaf: Array) -> Array:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)
