"""The best number of BLAS threads for a SciPy peer."""

import functools
from typing import Any

from threadpoolctl import ThreadpoolController

from ..timing import Call, race


def with_best_threads(call: Call) -> Call:
    """`call` with all the BLAS threads, with one for SciPy, or with one throughout: the quickest.

    NumPy and SciPy each bring a pool of threads, and on few cores the two slow each other down
    several times over.
    """
    pools = ThreadpoolController().select(user_api="blas")
    of_scipy = [pool["filepath"] for pool in pools.info() if "scipy.libs" in pool["filepath"]]
    choices = {
        "all": call,
        "one for SciPy": functools.partial(_on_one_thread, pools.select(filepath=of_scipy), call),
        "one": functools.partial(_on_one_thread, pools, call),
    }
    runs = race(choices, repeats=2)
    return choices[min(runs, key=lambda name: runs[name].seconds)]


def _on_one_thread(pools: ThreadpoolController, call: Call) -> Any:
    with pools.limit(limits=1):
        return call()
