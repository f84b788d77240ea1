"""The objective's derivative on the engineering models, against differences."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import mmjax as mm

from ..counts import markdown_table
from ..documents import Terms, find, find_named, has_optimum, name_of, read, terms_of
from ..results import Results, Row
from ..workers import WorkerError, map_in_workers

ACCURACY, STEPS = 1e-4, (1e-3, 1e-4, 1e-5)
# A difference divides the solver's error by the step, so the tighter tolerance is tried first.
TOLERANCES = (1e-10, 1e-8)
# Slopes of the log objective are of order 1. One below this is compared absolutely.
SMALL_SLOPE = 1e-2
KINK = 1e-3

AGREES, DISAGREES, NOT_SOLVED = "agrees", "disagrees", "not solved"
KINKED = "not differentiable: the one-sided differences disagree"
ONE_SIDED = "not differentiable: a step makes it infeasible"


class Check(NamedTuple):
    outcome: str
    derivative: float = math.nan
    error: float = math.nan


class Point(NamedTuple):
    value: float  # the log of the objective's size
    slope: float
    solution: mm.Solution


def measure(folder: Path, quick: bool) -> Results:
    paths = [find_named(folder, "simple_sp")] if quick else find([folder / "engineering"])
    paths = [path for path in paths if has_optimum(read(path))]
    checks = {}
    for path, check in zip(paths, map_in_workers(check_model, paths, 1, 600), strict=True):
        checks[name_of(path)] = Check(str(check)) if isinstance(check, WorkerError) else check
        print(f"{name_of(path):<36}{checks[name_of(path)]}", flush=True)
    smooth = [check for check in checks.values() if check.outcome not in (KINKED, ONE_SIDED)]
    errors = [check.error for check in smooth if check.outcome == AGREES]
    row = Row(
        work=f"Derivative of the objective, to {ACCURACY:g}, on the differentiable models",
        peer="central differences",
        target=f"all {len(smooth)}",
        measured=str(len(errors)),
        ours="",
        theirs="",
        met=len(errors) == len(smooth),
        remark=f"The largest error of those that agree is {max(errors, default=math.nan):.0e}.",
    )
    records = [{"name": name, **check._asdict()} for name, check in checks.items()]
    return Results([row], details={"Derivatives": _by_outcome(checks)}, records=records)


def _by_outcome(checks: dict[str, Check]) -> str:
    lines = []
    for outcome in sorted({check.outcome for check in checks.values()}):
        names = [name for name, check in checks.items() if check.outcome == outcome]
        lines.append([outcome, len(names), "" if outcome == AGREES else ", ".join(names)])
    return markdown_table(["Outcome", "Models", "Names"], lines)


def check_model(path: Path) -> Check:
    document = read(path)
    solve_at = _along_line(mm.load(path), terms_of(document))
    centre = solve_at(0.0, None)
    if not centre.solution.success:
        return Check(NOT_SOLVED)
    # A signomial program must stay at the same local optimum.
    start = centre.solution if document["kind"] == "sp" else None
    slopes, statuses = [], set()
    for step in STEPS:
        behind, ahead = solve_at(-step, start), solve_at(step, start)
        statuses |= {int(point.solution.status) for point in (behind, ahead)}
        if behind.solution.success and ahead.solution.success:
            slopes.append(np.diff([behind.value, centre.value, ahead.value]) / step)
    if not slopes:
        is_infeasible = statuses & {mm.Status.INFEASIBLE, mm.Status.LOCALLY_INFEASIBLE}
        return Check(ONE_SIDED if is_infeasible else "a step away is not solved", centre.slope)
    return _compare(centre.slope, np.array(slopes))


def _compare(derivative: float, slopes: np.ndarray) -> Check:
    """`slopes` has the backward and the forward difference for each step."""
    central = slopes.mean(axis=1)
    scale = np.maximum(np.abs(central), SMALL_SLOPE)
    error = float(np.min(np.abs(central - derivative) / scale))
    # Curvature parts the two sides in proportion to the step, and a kink does so at every step.
    spreads = np.ptp(slopes, axis=1) / scale
    if len(spreads) > 1 and spreads.min() > max(KINK, spreads.max() / 3):
        return Check(KINKED, derivative, error)
    return Check(AGREES if error <= ACCURACY else DISAGREES, derivative, error)


def _along_line(problem: mm.Problem, terms: Terms) -> Callable[[float, mm.Solution | None], Point]:
    """The solve at a step along a random direction. Every call shares one compilation."""
    direction = _random_direction(terms)

    def log_objective(step: Array, start: mm.Solution, tol: Array) -> tuple[Array, mm.Solution]:
        coefficients = terms.coefficients * jax.numpy.exp(step * direction)
        solution = mm.solve(problem.with_coefficients(coefficients), start, tol=tol)
        return jax.numpy.log(abs(solution.objective)), solution

    differentiate = jax.jit(jax.value_and_grad(log_objective, has_aux=True))
    no_start = _failed_solution(problem.with_coefficients(terms.coefficients))

    def solve_at(step: float, start: mm.Solution | None) -> Point:
        for tolerance in TOLERANCES:
            given = no_start if start is None else start
            (value, solution), slope = differentiate(step, given, tolerance)
            if solution.success:
                break
        return Point(float(value), float(slope), solution)

    return solve_at


def _failed_solution(problem: mm.Problem) -> mm.Solution:
    """As a start it is ignored, so it gives a cold solve the same signature as a warm one."""
    shapes = jax.eval_shape(lambda: mm.solve(problem))
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return dataclasses.replace(blank, status=np.full_like(blank.status, mm.Status.INVALID_INPUT))


def _random_direction(terms: Terms) -> np.ndarray:
    """In the logs of the coefficients.

    Monomial equalities may be dependent, and stay consistent only if they all move as they would
    under one rescaling of the variables.
    """
    random = np.random.default_rng(0)
    rescaling = random.normal(size=len(terms.lower)) * (terms.lower < terms.upper)
    is_tied = (terms.rows > terms.num_inequalities) & (np.bincount(terms.rows)[terms.rows] == 2)
    return np.where(is_tied, terms.exponents @ rescaling, random.normal(size=len(terms.rows)))
