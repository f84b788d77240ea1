"""The majorization-minimization method, its accelerators and its handling of constraints."""

from .accelerators import QuasiNewton, Squarem
from .algorithm import MM
from .constraints import AugmentedLagrangian, Penalty
from .lbfgs import LBFGS

__all__ = ["LBFGS", "MM", "AugmentedLagrangian", "Penalty", "QuasiNewton", "Squarem"]
