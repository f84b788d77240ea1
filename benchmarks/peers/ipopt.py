"""IPOPT through CasADi, which gives it exact sparse first and second derivatives."""

from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp

from ..documents import Document, Terms, terms_of
from ..timing import Call

TIME_LIMIT = 5.0
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "max_wall_time": TIME_LIMIT,
        # By default it steps outside the bounds, where fractional powers are not defined.
        "bound_relax_factor": 0.0,
    },
}


def ipopt_solver(document: Document, in_logs: bool) -> Call:
    """A call that returns x, from the file's start or else from 1."""
    terms = terms_of(document)
    point = casadi.SX.sym("point", len(terms.lower))
    rows = (_rows_in_logs if in_logs else _rows_in_x)(terms, point)
    model = {"x": point, "f": rows[0], "g": rows[1:, 0]}
    solver = casadi.nlpsol("solver", "ipopt", model, _OPTIONS)
    start = np.clip(document.get("x0") or 1.0, terms.lower, terms.upper)
    # IPOPT refuses an upper bound of minus infinity, which is the log of a variable fixed at 0.
    upper = np.maximum(terms.upper, 1e-30) if in_logs else terms.upper
    ends = np.array([np.where(start > 0, start, 1e-3), terms.lower, upper])
    with np.errstate(divide="ignore"):
        start, lower, upper = np.log(ends) if in_logs else ends
    is_inequality = np.arange(rows.shape[0] - 1) < terms.num_inequalities
    limits = {"x0": start, "lbx": lower, "ubx": upper, "lbg": np.where(is_inequality, -np.inf, 0)}
    arguments = {key: casadi.DM(value) for key, value in limits.items()}

    def solve() -> np.ndarray:
        found = solver(**arguments, ubg=0)["x"].full().ravel()
        with np.errstate(over="ignore"):
            return np.exp(found) if in_logs else found

    return solve


def _rows_in_x(terms: Terms, x: Any) -> Any:
    values = [casadi.SX(coefficient) for coefficient in terms.coefficients]
    entries = terms.exponents.tocoo()
    for term, variable, power in zip(entries.row, entries.col, entries.data, strict=True):
        values[term] *= x[int(variable)] ** float(power)
    return casadi.densify(_constant(terms.row_sums) @ casadi.vertcat(*values))


def _rows_in_logs(terms: Terms, point: Any) -> Any:
    """log(positive part) - log(negative part) wherever it means the same, as it scales best."""
    with np.errstate(divide="ignore"):
        logs = casadi.densify(_constant(terms.exponents) @ point) + np.log(abs(terms.coefficients))
    rows = []
    for row in range(terms.rows[-1] + 1):
        positive, negative = (
            [logs[int(term)] for term in np.flatnonzero((terms.rows == row) & is_on_side)]
            for is_on_side in (terms.coefficients > 0, terms.coefficients < 0)
        )
        if row == 0 and positive and not negative:
            rows.append(_log_sum(positive))
        elif row > 0 and positive and negative:
            rows.append(_log_sum(positive) - _log_sum(negative))
        else:
            rows.append(sum(map(casadi.exp, positive)) - sum(map(casadi.exp, negative)))
    return casadi.vertcat(*rows)


def _log_sum(logs: list[Any]) -> Any:
    return logs[0] if len(logs) == 1 else casadi.log(sum(map(casadi.exp, logs)))


def _constant(matrix: sp.sparray) -> Any:
    return casadi.DM(sp.csc_matrix(matrix))
