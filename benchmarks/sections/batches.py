"""Batches of perturbed copies of a GP, beside Moreau."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import mmjax as mm

from ..documents import find_named, read, terms_of
from ..peers.conic import moreau_solver
from ..results import Curve, Results, Row, geometric_mean, speedup
from ..timing import race
from ..verdict import FEASIBILITY, GAP, assess

SMALL_MODELS, LARGER_MODELS = ("cvxpy_max_volume_box", "simpleflight", "beck751"), ("beam", "uav")
# Each batch size is a compilation, so only two models are run at the smaller ones.
PLOTTED_MODELS, SMALLER_BATCHES = ("simpleflight", "uav"), (1, 16, 256)
SOLVERS = ("mmjax", "Moreau")
PERTURBATION = 0.02


class Run(NamedTuple):
    batch: int
    seconds: float
    passed: int  # copies

    @property
    def seconds_for_all(self) -> float | None:
        """The time of the batch at the rate of the answers that pass."""
        return self.seconds * self.batch / self.passed if self.passed else None


def measure(folder: Path, quick: bool) -> Results:
    batch = 64 if quick else 4096
    small, larger = (("simpleflight",), ()) if quick else (SMALL_MODELS, LARGER_MODELS)
    results, runs = Results(), {}
    for name in (*small, *larger):
        sizes = [*SMALLER_BATCHES, batch] if name in PLOTTED_MODELS and not quick else [batch]
        series = [run_batch(find_named(folder, name), size) for size in sizes]
        runs[name] = series[-1]
        if name in PLOTTED_MODELS:
            for solver in SOLVERS:
                rates = [both[solver].passed / both[solver].seconds for both in series]
                results.curves.append(Curve("throughput", name, solver, sizes, rates))
    results.rows.append(_compare({name: runs[name] for name in small}, batch, target=5))
    results.rows += [_compare({name: runs[name]}, batch, target=2) for name in larger]
    return results


def run_batch(path: Path, batch: int) -> dict[str, Run]:
    problem, terms = mm.load(path), terms_of(read(path))
    noise = np.random.default_rng(0).normal(size=(batch, len(terms.rows)))
    terms = terms._replace(coefficients=terms.coefficients * np.exp(PERTURBATION * noise))
    solve = jax.jit(jax.vmap(lambda values: mm.solve(problem.with_coefficients(values)).x))
    coefficients = jax.device_put(terms.coefficients)
    solve(coefficients).block_until_ready()
    runs = race({"mmjax": lambda: solve(coefficients), "Moreau": moreau_solver(terms)})
    objectives = {}
    for solver, run in runs.items():
        objective, violation = assess(terms, np.asarray(run.answer))
        objectives[solver] = np.where(violation <= FEASIBILITY, objective, np.nan)
    best = np.fmin(*objectives.values())
    return {
        solver: Run(batch, run.seconds, int(np.sum(objectives[solver] <= best * (1 + GAP))))
        for solver, run in runs.items()
    }


def _compare(runs: dict[str, dict[str, Run]], batch: int, target: float) -> Row:
    ours, theirs = (
        geometric_mean([both[solver].seconds_for_all for both in runs.values()])
        for solver in SOLVERS
    )
    remarks = [
        f"{name}: "
        + ", ".join(
            f"{solver} {run.passed:,} pass in {1e3 * run.seconds:,.1f} ms"
            for solver, run in both.items()
        )
        + "."
        for name, both in runs.items()
    ]
    work = f"{batch:,} copies of {', '.join(runs)}" + " (geometric mean)" * (len(runs) > 1)
    return speedup(work, "Moreau", target, ours, theirs, " ".join(remarks))
