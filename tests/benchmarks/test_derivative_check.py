"""The judge of derivatives, on min x with x >= 2 twice and x <= 5, solved in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.documents import Terms
from benchmarks.sections import derivatives

TERMS = Terms(
    coefficients=np.array([1.0, 2, -1, 2, -1, 1, -5]),
    exponents=sp.csr_array(np.array([[1.0, 0, 1, 0, 1, 1, 0]]).T),
    rows=np.array([0, 1, 1, 2, 2, 3, 3]),
    num_inequalities=3,
    lower=np.zeros(1),
    upper=np.full(1, np.inf),
)


def test_dependent_terms():
    found = derivatives.dependent_terms(TERMS, np.array([2.0]))
    assert found.tolist() == np.isin(TERMS.rows, [1, 2]).tolist()


@pytest.mark.parametrize(
    ("gradient", "outcome"),
    [
        ([1, 0.3, -0.3, 0.7, -0.7, 0, 0], derivatives.KINKED),
        ([1, 3, -3, -2, 2, 0, 0], derivatives.OUTSIDE),
        ([1.001, 0.3, -0.3, 0.7, -0.7, 0, 0], derivatives.DISAGREES),
    ],
)
def test_outcome(gradient, outcome):
    def solve(change, start):
        log_x = np.log(2) + max(change[1] - change[2], change[3] - change[4])
        solution = SimpleNamespace(success=True, x=np.exp([log_x]))
        return derivatives.Point(change[0] + log_x, np.array(gradient), solution)

    assert derivatives.check_terms(TERMS, solve).outcome == outcome
