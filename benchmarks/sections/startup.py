"""What comes before a warm solve: building a model, and compiling it."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import mmjax as mm

from ..documents import find, find_named, has_optimum, name_of, num_variables, read
from ..generators import circuit_problem, random_circuit
from ..results import Results, within
from ..timing import race, timed
from ..verdict import GAP, judge
from ..workers import isolated

REBUILDS = 10
_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"


def measure(folder: Path, quick: bool) -> Results:
    limits = {find_named(folder, "simpleflight"): 3}
    if not quick:
        limits[max(find([folder]), key=_solvable_size)] = 10
    rows = [
        within(f"First solve of {name_of(path)}", limit, isolated(first_solve, path), " s")
        for path, limit in limits.items()
    ]
    work = f"Compilations in {REBUILDS} rebuilds of a model with new numbers"
    rows.append(within(work, 0, isolated(count_recompilations), ""))
    size = 1_000 if quick else 100_000
    circuit = random_circuit(size)
    seconds = race({"build": lambda: circuit_problem(circuit)}, repeats=3)["build"].seconds
    rows.append(within(f"Building the gate-sizing model, n = {size:,}", 1, seconds, " s"))
    return Results(rows)


def _solvable_size(path: Path) -> int:
    document = read(path)
    return num_variables(document) if has_optimum(document) else 0


def first_solve(path: Path) -> float | None:
    """Seconds from the file to the answer, with nothing cached."""
    jax.config.update("jax_enable_compilation_cache", False)
    seconds, solution = timed(lambda: mm.solve(mm.load(path)))
    return seconds if judge(read(path), solution.x).passes() else None


def count_recompilations() -> int | None:
    """After the first solve, in a Python loop without `jit`."""
    events = []

    def listen(event: str, seconds: float, **labels: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    _solves_rectangle(1.0)
    if _COMPILE_EVENT not in events:
        raise RuntimeError(f"This JAX does not report {_COMPILE_EVENT}.")
    events.clear()
    all_pass = all(_solves_rectangle(area) for area in np.linspace(2, 3, REBUILDS))
    return events.count(_COMPILE_EVENT) if all_pass else None


def _solves_rectangle(area: float) -> bool:
    x, y = mm.Variable("x"), mm.Variable("y")
    solution = mm.solve(mm.Problem(x + 4 * y, [x * y >= area]))
    return abs(float(solution.objective) / (4 * area**0.5) - 1) <= GAP
