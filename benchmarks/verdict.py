"""Judge a point by its constraints and a reference objective, whichever solver found it."""

from typing import Any, NamedTuple

import numpy as np

from .documents import Document, Terms, bounds, sparse_matrix, terms_of

FEASIBILITY, GAP = 1e-6, 1e-5


class Verdict(NamedTuple):
    violation: float  # the worst, relative to the size of the constraint's terms
    gap: float  # relative, and negative below the reference
    allowed_gap: float

    def is_feasible(self, slack: float = 0.0) -> bool:
        return self.violation <= max(FEASIBILITY, slack)

    def passes(self, slack: float = 0.0) -> bool:
        """Feasible and at the reference or below. A `slack` loosens both tolerances to itself."""
        return self.is_feasible(slack) and self.gap <= max(self.allowed_gap, slack)


def judge(document: Document, x: Any) -> Verdict:
    reference = document["reference"]
    x, floor, best = np.asarray(x, float), reference["floor"], reference["objective"]
    if document["kind"] == "qp":
        objective, violation = _assess_quadratic(document, x, floor)
    else:
        objective, violation = assess(terms_of(document), x, floor)
    with np.errstate(all="ignore"):
        gap = (objective - best) / max(abs(best), floor)
        return Verdict(float(violation), float(gap), reference.get("tolerance", GAP))


def term_values(terms: Terms, x: np.ndarray) -> np.ndarray:
    """In extended precision, since single factors of real models overflow float64."""
    entries = terms.exponents.tocoo()
    products = np.ones((len(terms.rows), *x.shape[:-1]), np.longdouble)
    factors = x.astype(np.longdouble)[..., entries.col] ** entries.data
    np.multiply.at(products, entries.row, factors.T)
    return terms.coefficients * products.T


def assess(terms: Terms, x: np.ndarray, floor: float = 0.0) -> tuple[Any, Any]:
    """The objective and the worst violation, of one point or of each in a batch."""
    with np.errstate(all="ignore"):
        values = term_values(terms, x)
        sums, sizes = ((terms.row_sums @ part.T).T for part in (values, np.abs(values)))
        relative = sums / (sizes + floor)
        first_equality = 1 + terms.num_inequalities
        violation = _worst(
            _beyond_bounds(x, terms.lower, terms.upper, floor),
            relative[..., 1:first_equality],
            np.abs(relative[..., first_equality:]),
        )
        return sums[..., 0].astype(float), violation.astype(float)


def _assess_quadratic(document: Document, x: np.ndarray, floor: float) -> tuple[Any, Any]:
    def excess(matrix_key: str, limit_key: str) -> np.ndarray:
        matrix, limits = sparse_matrix(document[matrix_key]), np.array(document[limit_key], float)
        return (matrix @ x - limits) / (abs(matrix) @ np.abs(x) + np.abs(limits) + floor)

    with np.errstate(all="ignore"):
        objective = x @ (sparse_matrix(document["Q"]) @ x / 2 + document["c"])
        beyond = _beyond_bounds(x, *bounds(document), floor)
        violation = _worst(beyond, excess("A", "b"), np.abs(excess("E", "d")))
    return objective + document["constant"], violation


def _beyond_bounds(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, floor: float) -> np.ndarray:
    return np.maximum(lower - x, x - upper) / (np.abs(x) + floor + 1e-300)


def _worst(*excesses: np.ndarray) -> np.ndarray:
    """A NaN survives, so that it fails every comparison with a tolerance."""
    return np.concatenate(excesses, axis=-1).max(axis=-1, initial=0)
