"""The iteration of Newton's method."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.kkt import KKTPattern, KKTSolver, analyse
from ..._model.form import QuadraticForm, TermPattern
from ..._program import Form, Program, QuadraticProgram, SignomialProgram
from ..._program.bound_rows import split_bound_rows
from ..._program.interface import cancellation
from ..._program.lanes import choose, largest, only_if, total
from ..method import Feedback, Iterate, Method, Start
from . import attempts, elastic
from .attempts import Attempt, Progress, Symptoms
from .chart import Chart, Model
from .direction import Centring, Direction, System, factorise, find_direction
from .line_search import Merit, Trial, search
from .quadratic_chart import quadratic_chart, quadratic_system, structure_of
from .signomial_chart import SignomialChart, balanced_point, signomial_chart, signomial_system

_LOG_PENALTY = 100.0
_NONCONVEX_LOG_PENALTY = 1000.0
_LINEAR_PENALTY = 3.0
_QUADRATIC_PENALTY = 10.0
_COLD_MARGIN = 0.1
_GIVEN_BARRIER = 1e-4
_WARM_BARRIER = 1e-6
_WARM_MARGIN = 1e-5
_ERROR_SHARE = 1e-2
_MIN_DAMPING = 1e-3
_SHARE_POWER = 0.5
_REBOUND = 1.0
_PACE = 0.0
_CLOSE = 1e-1
_HEAT = 1.0
_EARLY = 1e-4


class NewtonPlan(NamedTuple):
    index: Any  # the chart's
    solver: KKTSolver


class Path(NamedTuple):
    """Where an attempt stands."""

    chart: Chart
    evaluation: Any
    pairs: elastic.Pairs
    penalties: Array
    merit_weights: Array
    barrier: Array
    damping: Array  # of the step, in units of the barrier parameter
    shift: Array
    length: Array  # of the last step
    progress: Progress


class State(NamedTuple):
    attempt: Attempt
    is_new: Array  # the path is yet to be laid
    path: Path


@dataclasses.dataclass(frozen=True)
class Newton(Method):
    r"""Primal-dual interior steps, for problems whose Newton system can be factorised.

    It follows the central path of the elastic program

    $$\min\; f(x) + \sum_i \rho_i\, e_i \quad\text{with}\quad g_i(x) \le e_i,\; e_i \ge 0,$$

    which is strictly feasible everywhere, and raises the penalties $\rho$ until $e$ vanishes or the
    multipliers prove that it cannot. Where the problem is not convex, the Hessian of its convex
    majorizer stands in for the true one. There is nothing to tune.

    >>> import mmjax as mm
    >>> x, y = mm.Variable("x"), mm.Variable("y")
    >>> solution = mm.solve(mm.Problem(x + y, [x * y >= 4]), method=mm.Newton())
    >>> round(float(solution.objective), 5)
    4.0
    """

    default_max_iters: ClassVar[int] = 500
    has_lanes: ClassVar[bool] = True

    def plan(self, form: Form) -> NewtonPlan:
        index, pattern = newton_system(form)
        return NewtonPlan(index, analyse(pattern))

    def anchor(self, plan: NewtonPlan, program: Program) -> Array:
        if isinstance(program, QuadraticProgram):
            return program.anchor
        return balanced_point(plan.index, plan.solver, program)

    def init(self, plan: NewtonPlan, program: Program, start: Start, tol: Array) -> State:
        attempt = attempts.first_attempt(start)
        # The first step lays the path, as after a restart, so that this is compiled only once.
        shapes = jax.eval_shape(_lay_path, plan, program, attempt)
        path = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return State(attempt, jnp.ones_like(start.is_warm), path)

    def step(
        self, plan: NewtonPlan, program: Program, state: State, feedback: Feedback
    ) -> tuple[State, Iterate]:
        attempt, is_running = state.attempt, feedback.is_running
        before = only_if(
            state.is_new & is_running, lambda: _lay_path(plan, program, attempt), state.path
        )
        path, symptoms = _follow_path(plan, program, attempt, before, feedback)

        units = path.chart.multiplier_units(program, path.evaluation)
        point, yes = path.evaluation.point, jnp.ones_like(is_running)
        multipliers = units * path.pairs.multipliers
        multipliers = jnp.where(program.is_equality, multipliers, jnp.maximum(multipliers, 0))
        here = Start(point, multipliers, yes, yes)
        following, restarts, gives_up = attempts.next_attempt(
            program, attempt, here, path.pairs, path.penalties, path.progress, symptoms
        )
        direction = point - before.evaluation.point
        runs_away = symptoms.remoteness > 1
        iterate = Iterate(path.evaluation, multipliers, direction, runs_away, yes, gives_up)
        return State(choose(restarts, following, attempt), restarts, path), iterate


def newton_system(form: Form) -> tuple[Any, KKTPattern]:
    """The chart's index arrays and the pattern of the Newton system, without the bound rows."""
    if isinstance(form, QuadraticForm):
        return _cached_system(structure_of(form))
    return _cached_system(split_bound_rows(form.pattern)[0])


@functools.lru_cache(maxsize=32)
def _cached_system(structure: Any) -> tuple[Any, KKTPattern]:
    if isinstance(structure, TermPattern):
        return signomial_system(structure)
    return quadratic_system(*structure)


@jax.jit
def _lay_path(plan: NewtonPlan, program: Program, attempt: Attempt) -> Path:
    start, index = attempt.start, plan.index
    make_chart: Any = signomial_chart if isinstance(program, SignomialProgram) else quadratic_chart
    margin = jnp.where(start.is_warm, _WARM_MARGIN, _COLD_MARGIN).astype(start.point.dtype)
    chart, evaluation = make_chart(index, program, start.point, margin, attempt.is_second_view)
    _, constraints = chart.values(program, evaluation)
    one = jnp.ones_like(attempt.emphasis)
    # In a very narrow box, the margin is lost in rounding.
    gaps = jax.tree.map(lambda gap: jnp.maximum(gap, 1e-30), chart.gaps(program, evaluation.point))

    # With a barrier as large as the penalties the path begins at a smooth least-squares problem,
    # from anywhere. A nonconvex problem's start is to be kept, since it picks the local optimum.
    penalty = one * _first_penalty(program, chart)
    is_convex = isinstance(program, SignomialProgram) and program.is_convex
    barrier = jnp.where(start.is_given & ~jnp.asarray(is_convex), _GIVEN_BARRIER * penalty, penalty)
    barrier *= jnp.maximum(largest(attempt.importance), 1) ** _HEAT
    barrier = jnp.where(start.is_warm, _WARM_BARRIER, barrier)
    multipliers = start.multipliers / chart.multiplier_units(program, evaluation)
    multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
    penalties = attempt.importance * jnp.maximum(penalty, 10 * largest(jnp.abs(multipliers)))

    def warm() -> elastic.Pairs:
        model = chart.model(index, program, evaluation, multipliers, attempt.emphasis)
        gradient = (model.objective_gradient + model.constraint_gradient) / model.stretch
        return elastic.warmed(program, constraints, gaps, penalties, barrier, multipliers, gradient)

    pairs = only_if(
        start.is_warm, warm, elastic.centred(program, constraints, gaps, penalties, barrier)
    )
    progress = attempts.no_progress(one)
    return Path(
        chart, evaluation, pairs, penalties, 0 * penalties, barrier, one, 0 * one, one, progress
    )


def _first_penalty(program: Program, chart: Chart) -> Any:
    if not isinstance(chart, SignomialChart):
        return _QUADRATIC_PENALTY
    assert isinstance(program, SignomialProgram)
    in_logs = jnp.where(program.is_convex, _LOG_PENALTY, _NONCONVEX_LOG_PENALTY)
    return jnp.where(chart.is_linear, _LINEAR_PENALTY, in_logs)


def _follow_path(
    plan: NewtonPlan, program: Program, attempt: Attempt, path: Path, feedback: Feedback
) -> tuple[Path, Symptoms]:
    chart, evaluation, is_running = path.chart, path.evaluation, feedback.is_running
    model = chart.model(plan.index, program, evaluation, path.pairs.multipliers, attempt.emphasis)
    objective, constraints = chart.values(program, evaluation)
    system = _linearise(program, path, model, constraints)
    remoteness = chart.remoteness(program, evaluation.point)
    symptoms = Symptoms(
        _error(system, path.barrier),
        path.barrier,
        objective + total(elastic.costs(program, path.penalties) * path.pairs.primal),
        model.size,
        remoteness,
        model.is_off_chart,
        feedback.has_ray,
    )
    path = _raise_penalties(program, attempt, path, symptoms)
    system = system._replace(pairs=path.pairs)

    damping = path.barrier * (path.damping * model.metric + system.repulsion.curvature)
    may_majorize = jnp.zeros_like(is_running)
    if isinstance(chart, SignomialChart):
        may_majorize = ~chart.is_linear & (symptoms.error > _CLOSE * model.size)
    is_fixed = program.lower == program.upper
    factorised = factorise(
        plan.solver, system, damping, is_fixed, path.barrier, path.shift, may_majorize, is_running
    )
    least = _least_barrier(system, symptoms, feedback.tol)
    is_early = getattr(chart, "is_linear", False) & (path.barrier > _EARLY)
    least = jnp.maximum(least, jnp.where(is_early, _PACE * jnp.minimum(path.barrier, 0.1), 0))
    centring = Centring(least, path.length < 0.1)
    direction = find_direction(plan.solver, system, factorised, centring, is_running)

    wanted = 1.5 * jnp.abs(path.pairs.multipliers + direction.pairs.multipliers)
    weights = jnp.maximum(wanted, (path.merit_weights + wanted) / 2)
    merit = Merit(
        attempt.emphasis, elastic.costs(program, path.penalties), weights, direction.barrier
    )
    fraction = jnp.clip(
        1 - direction.barrier * system.count, 0.99, 1 - jnp.sqrt(feedback.tol) / 100
    )
    longest = elastic.longest_step(path.pairs.primal, direction.pairs.primal, fraction)
    trial = search(program, chart, evaluation, system, direction, merit, longest, is_running)

    path = path._replace(
        evaluation=trial.evaluation,
        pairs=_step_pairs(path.pairs, direction, trial, fraction),
        merit_weights=jnp.where(trial.is_accepted, weights, path.merit_weights),
        barrier=jnp.where(trial.is_accepted, direction.barrier, path.barrier),
        damping=_adapt_damping(path.damping, model, direction, trial.length, longest),
        shift=factorised.shift,
        length=trial.length,
    )
    return path, symptoms._replace(
        barrier=path.barrier, remoteness=chart.remoteness(program, trial.evaluation.point)
    )


def _linearise(program: Program, path: Path, model: Model, constraints: Array) -> System:
    duals = elastic.split(path.pairs.dual, len(constraints))
    gradient = model.objective_gradient + model.constraint_gradient
    return System(
        model=model,
        pairs=path.pairs,
        repulsion=path.chart.repulsion(program, path.evaluation.point),
        dual_residual=gradient + (duals.upper - duals.lower) * model.stretch,
        primal_residual=elastic.residual(program, constraints, path.pairs.primal),
        count=jnp.maximum(total((path.pairs.dual > 0).astype(gradient.dtype)), 1),
    )


def _error(system: System, barrier: Array) -> Array:
    """Of the barrier problem's equations, in units of the objective."""
    dual = jnp.abs(system.dual_residual + barrier * system.repulsion.gradient)
    primal = jnp.abs(system.primal_residual) * jnp.maximum(jnp.abs(system.pairs.multipliers), 1e-2)
    return jnp.maximum(largest(dual), largest(primal))


def _raise_penalties(program: Program, attempt: Attempt, path: Path, symptoms: Symptoms) -> Path:
    growth = attempts.penalty_growth(program, attempt, path.pairs, path.penalties, symptoms)
    added = (growth - 1) * path.penalties
    progress = choose(growth > 1, attempts.no_progress(symptoms.error), path.progress)
    return path._replace(
        pairs=path.pairs._replace(dual=path.pairs.dual + elastic.costs(program, added)),
        penalties=path.penalties + added,
        progress=attempts.track(progress, symptoms),
    )


def _least_barrier(system: System, symptoms: Symptoms, tol: Array) -> Array:
    """The barrier must not outrun the other errors, and need not go far below the tolerance."""
    primal, dual, _ = system.pairs
    now = elastic.mean_product(primal, dual, system.count)
    now = jnp.where(now > 0, now, symptoms.barrier / 2)
    size = system.model.size
    accuracy = jnp.clip(system.model.value, cancellation(tol) * size, size)
    share = _ERROR_SHARE * symptoms.error / system.count**_SHARE_POWER
    return jnp.maximum(jnp.minimum(_REBOUND * now, share), 1e-2 * tol * accuracy / system.count)


def _step_pairs(
    pairs: elastic.Pairs, direction: Direction, trial: Trial, fraction: Array
) -> elastic.Pairs:
    length = elastic.longest_step(pairs.dual, direction.pairs.dual, fraction)
    dual = pairs.dual + length * direction.pairs.dual
    multipliers = pairs.multipliers + length * direction.pairs.multipliers
    return choose(trial.is_accepted, elastic.Pairs(trial.primal, dual, multipliers), pairs)


def _adapt_damping(
    damping: Array, model: Model, direction: Direction, length: Array, longest: Array
) -> Array:
    """As a trust region would: more after a long step that was cut short, less after a full one."""
    extent = model.nonlinearity * largest(jnp.abs(direction.step) * jnp.sqrt(model.metric))
    was_too_bold = ((length < 0.2) & (extent > 3)) | ~(length >= 0.3 * longest)
    relaxed = jnp.where(length > 0.5, jnp.maximum(damping / 3, _MIN_DAMPING), damping)
    return jnp.where(was_too_bold, 4 * damping, relaxed)
