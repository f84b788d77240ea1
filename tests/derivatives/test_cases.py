"""The awkward cases, with derivatives known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

COEFFICIENT = 0
X_AND_INVERSE = [(1, 1), (1, -1)]


def close(actual, expected, tol=1e-6):
    assert_allclose(actual, expected, rtol=tol, atol=tol)


def test_zero_coefficient(template):
    """min 1/y + x + 1/x with cx + y <= 1, at c = 0."""
    numbers = template.numbers([*X_AND_INVERSE, (1, 0, -1)], [[(0, 1), (1, 0, 1), (-1,)]])
    solution, slope = template.slope(numbers, "inequalities", (0, 0, COEFFICIENT))
    close([solution.objective, slope.objective], [3, 1])
    close(slope.x, [-0.5, -1, 0])


@pytest.mark.parametrize("c", [-0.5, 0.0, 0.5])
def test_coefficient_of_either_sign(template, c):
    numbers = template.numbers([*X_AND_INVERSE, (c, 1)])
    _, slope = template.slope(numbers, "objective", (0, 2, COEFFICIENT))
    close([slope.x[0], slope.objective], [-0.5 * (1 + c) ** -1.5, (1 + c) ** -0.5])


def test_active_constraint(template):
    """min q with q >= A^2 + c/A and A >= 0.15c, at c = 50."""
    numbers = template.numbers([(1, 0, 1)], [[(1, 2), (50, -1), (-1, 0, 1)]], limit=(-1, 7.5))
    direction = {name: np.zeros_like(value) for name, value in numbers.items()}
    direction["inequalities"][0, 1, COEFFICIENT], direction["limit"][1] = 50, 7.5
    solution, slope = template.push(numbers, direction)
    close(solution.x[0], 7.5)
    close((slope.x / solution.x)[:2], [1, 1.7880795])


def test_bound_written_as_a_constraint(template):
    solution, slope = template.slope(template.numbers(X_AND_INVERSE, limit=(-1, 2)), "limit", 1)
    close([slope.x[0], slope.objective, solution.duals[-1], slope.duals[-1]], [1, 0.75, 0.75, 0.25])
    close(solution.bound_duals[0], 0)


@pytest.mark.parametrize(("side", "bound"), [("lower", 2.0), ("upper", 0.5)])
def test_bound(template, side, bound):
    solution, slope = template.slope(template.numbers(X_AND_INVERSE, **{side: bound}), side, 0)
    close([slope.x[0], slope.bound_duals[0]], [1, 2 / bound**3])
    close([solution.bound_duals[0], slope.objective], 1 - bound**-2)


@pytest.mark.parametrize("level", [0.5, 1.0, 2.0])
def test_fixed_variable(template, level):
    numbers = template.numbers(X_AND_INVERSE, lower=level, upper=level)
    direction = {name: np.zeros_like(value) for name, value in numbers.items()}
    direction["lower"][0] = direction["upper"][0] = 1
    _, slope = template.push(numbers, direction)
    close([slope.x[0], slope.objective], [1, 1 - level**-2])


def test_weakly_active_constraint_lies_between_its_sides(template):
    numbers = template.numbers(X_AND_INVERSE, [[(1,), (-1, 1)]])
    _, slope = template.slope(numbers, "inequalities", (0, 0, COEFFICIENT))
    assert -1e-4 <= slope.x[0] <= 1 + 1e-4
    close(slope.objective, 0, 1e-4)


@pytest.mark.parametrize(("level", "expected"), [(0.999, 0), (1.001, 1)])
def test_either_side_of_a_change_of_the_active_set(template, level, expected):
    numbers = template.numbers(X_AND_INVERSE, [[(level,), (-1, 1)]])
    close(template.slope(numbers, "inequalities", (0, 0, COEFFICIENT))[1].x[0], expected)


def test_dependent_equalities(template):
    twice = [[(1, 1, 1), (-4,)], [(2, 1, 1), (-8,)]]
    numbers = template.numbers([(1, 1), (1, 0, 1)], equalities=twice)
    direction = {name: np.zeros_like(value) for name, value in numbers.items()}
    direction["equalities"][:, 1, COEFFICIENT] = -1, -2
    solution, slope = template.push(numbers, direction)
    close([*slope.x[:2], slope.objective], [0.25, 0.25, 0.5])
    close(solution.duals[2] + 2 * solution.duals[3], -0.5)


def test_kink_lies_between_its_sides(template):
    """x >= 2 is stated twice, and one copy moves. On one side it has no effect."""
    numbers = template.numbers(X_AND_INVERSE, [[(2,), (-1, 1)]] * 2)
    _, slope = template.slope(numbers, "inequalities", (0, 0, COEFFICIENT))
    assert 0 <= slope.x[0] <= 1
    assert 0 <= slope.objective <= 0.75


def test_opposed_inequalities(template):
    """xy <= 4 and xy >= 4 may share any large multiplier, which cancels if they move together."""
    opposed = [[(-4,), (1, 1, 1)], [(4,), (-1, 1, 1)]]
    numbers = template.numbers([(1, 1), (1, 0, 1)], opposed)
    direction = {name: np.zeros_like(value) for name, value in numbers.items()}
    direction["inequalities"][:, 0, COEFFICIENT] = -1, 1
    _, slope = template.push(numbers, direction)
    close([*slope.x[:2], slope.objective], [0.25, 0.25, 0.5])


def test_optimum_that_is_not_unique(template):
    """min xy + z + 1/z with xy >= 12: the product is determined, but not its factors."""
    numbers = template.numbers([(1, 1, 1), (1, 0, 0, 1), (1, 0, 0, -1)], [[(12,), (-1, 1, 1)]])
    solution, slope = template.slope(numbers, "inequalities", (0, 0, COEFFICIENT))
    (x, y, _), (dx, dy, dz) = solution.x, slope.x
    close([x * dy + y * dx, dz, slope.objective], [1, 0, 1])


def test_variable_that_floats_in_a_narrow_window(template):
    """x <= y <= 1.005 x does not bind x, although both constraints are near."""
    window = [[(1, 1), (-1, 0, 1)], [(1, 0, 1), (-1.005, 1)]]
    numbers = template.numbers(X_AND_INVERSE, window)
    close(template.slope(numbers, "objective", (0, 1, COEFFICIENT))[1].x[0], 0.5)


def test_variable_that_vanishes(template):
    numbers = template.numbers([*X_AND_INVERSE, (1, 1, 1)])
    solution, slope = template.slope(numbers, "objective", (0, 1, COEFFICIENT))
    assert solution.vanishing[1]
    close([*slope.x[:2], slope.objective], [0.5, 0, 1])


def test_variable_forced_to_zero(template):
    """y <= c at c = 0 leaves the derivatives in all other numbers."""
    numbers = template.numbers([*X_AND_INVERSE, (-1, 0, 0.5)], [[(1, 0, 1), (0,)]])
    solution, slope = template.slope(numbers, "objective", (0, 1, COEFFICIENT))
    assert solution.x[1] == 0
    close(slope.x, [0.5, 0, 0])
    assert np.isnan(template.slope(numbers, "inequalities", (0, 1, COEFFICIENT))[1].objective)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_bad_scaling(template, scale):
    """min s(x + y) with xy >= s^2."""
    numbers = template.numbers([(scale, 1), (scale, 0, 1)], [[(scale**2,), (-1, 1, 1)]])
    solution, slope = template.slope(numbers, "inequalities", (0, 0, COEFFICIENT))
    close([slope.x[0] * scale, slope.objective, solution.duals[0]], [0.5, 1, 1])


@pytest.mark.parametrize("weight", [1e-3, 1e-5, 1e-6])
@pytest.mark.parametrize("kind", ["constraint", "bound", "bound row"])
def test_faint_constraint_still_holds(template, weight, kind):
    """x >= 2 holds x, which hardly matters to the objective. The derivative is as good as x is."""
    objective = [(weight, 1), (1, 0, 1), (1, 0, -1)]
    data, name, place = {
        "constraint": ({"inequalities": [[(2,), (-1, 1)]]}, "inequalities", (0, 0, COEFFICIENT)),
        "bound": ({"lower": [2, 0, 0]}, "lower", 0),
        "bound row": ({"limit": (-1, 2)}, "limit", 1),
    }[kind]
    solution, slope = template.slope(template.numbers(objective, **data), name, place, tol=1e-8)
    close([slope.x[0], slope.objective / weight], 1, 1e-6 + 3 * abs(solution.x[0] - 2))


def test_faint_constraint_holds_variables_that_move_together(template):
    """Each of x and y is stiff, as x / y + y / x ties it to the other, but the pair is not."""
    objective = [(1e-5, 1), (1, 1, -1), (1, -1, 1)]
    numbers = template.numbers(objective, [[(2,), (-1, 1)]])
    solution, slope = template.slope(numbers, "inequalities", (0, 0, COEFFICIENT), tol=1e-8)
    close(slope.x[:2], 1, 1e-6 + 3 * abs(solution.x[0] - 2))


def test_failed_solve(template):
    numbers = template.numbers(X_AND_INVERSE, limit=(-1, 2), upper=1)
    solution, slope = template.slope(numbers, "objective", (0, 0, COEFFICIENT))
    assert not solution.success
    assert all(np.isnan(part).all() for part in (slope.x, slope.objective, slope.duals))


@pytest.mark.parametrize("kind", ["constraint", "bound"])
def test_smoothing(template, kind):
    def slope_at(level):
        if kind == "bound":
            data, where = {"lower": level}, ("lower", 0)
        else:
            data, where = {"inequalities": [[(level,), (-1, 1)]]}, ("inequalities", (0, 0, 0))
        numbers = template.numbers(X_AND_INVERSE, **data)
        solution, slope = template.slope(numbers, *where, smoothing=1e-4)
        close(solution.x[0], max(level, 1), 1e-4)
        return slope.x[0]

    slopes = np.array([slope_at(level) for level in (0.5, 0.99, 0.9999, 1, 1.0001, 1.01, 2)])
    assert (np.diff(slopes) > 0).all()
    close(slopes[2:5], 0.5, 1e-2)
    close(slopes[[0, -1]], [0, 1], 1e-3)
