"""Wall-clock time and peak memory."""

import resource
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

Call = Callable[[], Any]

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)


class Timed(NamedTuple):
    seconds: float
    answer: Any


def timed(call: Call) -> Timed:
    began = time.perf_counter()
    answer = jax.block_until_ready(call())
    return Timed(time.perf_counter() - began, answer)


def race(calls: Mapping[str, Call], repeats: int = 5, patience: float = 2.0) -> dict[str, Timed]:
    """The quickest run of each call, which must be compiled already.

    The calls take turns, so that a change in the machine's load falls on all of them. One that has
    used up `patience` seconds is not repeated.
    """
    runs: dict[str, list[Timed]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            if sum(run.seconds for run in runs[name]) < patience:
                runs[name].append(timed(call))
    return {name: min(own, key=lambda run: run.seconds) for name, own in runs.items()}


def at_loosest_tolerance(solve: Callable[[float], Any], failures: Callable[[Any], int]) -> Call:
    """`solve` at the loosest tolerance whose answers pass, or else at the one that fails least.

    Each solver means something else by its tolerance, so this is how they reach equal accuracy.
    """
    counts = {}
    for tolerance in TOLERANCES:
        counts[tolerance] = failures(solve(tolerance))
        if counts[tolerance] == 0:
            break
    chosen = min(counts, key=counts.__getitem__)
    return lambda: solve(chosen)


def peak_gigabytes() -> float:
    """The most resident memory that this process has held."""
    status = Path("/proc/self/status")
    if not status.exists():  # macOS, which counts in bytes
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, getrusage would include the peak of the parent process.
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
