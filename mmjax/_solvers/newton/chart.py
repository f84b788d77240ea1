"""The coordinates and scales in which Newton's method sees a program."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from ..._linalg.kkt import KKTMatrix


class Curvature(NamedTuple):
    """The Hessian of the Lagrangian, in the parts that a `KKTMatrix` has."""

    diagonal: Array
    symmetric: Array
    outer: Array
    weights: Array
    convex_weights: Array  # those of the convex majorizer


class Model(NamedTuple):
    """The program's quadratic model in the step from a point."""

    objective_gradient: Array
    constraint_gradient: Array  # of the constraints weighted by their multipliers
    jacobian: Array
    curvature: Curvature
    stretch: Array  # how fast the gaps to the bounds change with the step
    metric: Array  # a step of unit length in this metric is a large one
    nonlinearity: float  # 1 if the model goes wrong over such a step, and 0 if it is exact
    is_off_chart: Array  # the point has left the scales at which the chart is accurate
    size: Array  # of the objective
    value: Array  # the absolute objective, with its constant

    def matrix(self, diagonal: Array, weights: Array, row_diagonal: Array) -> KKTMatrix:
        own, symmetric, outer, *_ = self.curvature
        return KKTMatrix(own + diagonal, symmetric, outer, weights, self.jacobian, row_diagonal)


class Repulsion(NamedTuple):
    """A barrier against x = 0, for coordinates in which that is infinitely far away."""

    value: Array
    gradient: Array
    curvature: Array


class Chart(Protocol):
    """A pytree of arrays with lanes. The index arrays, which have none, are passed in."""

    def values(self, program: Any, evaluation: Any) -> tuple[Array, Array]:
        """The objective and the constraints."""
        ...

    def gaps(self, program: Any, point: Array) -> tuple[Array, Array]:
        """The distances to the lower and upper bounds, infinite where there is none."""
        ...

    def inside(self, program: Any, point: Array, margin: Array) -> Array:
        """The nearest point that keeps a relative margin from the bounds."""
        ...

    def move(self, program: Any, point: Array, step: Array) -> Array: ...

    def remoteness(self, program: Any, point: Array) -> Array:
        """The largest log ratio between a variable and its typical size, where that matters."""
        ...

    def repulsion(self, program: Any, point: Array) -> Repulsion: ...

    def model(
        self, index: Any, program: Any, evaluation: Any, multipliers: Array, emphasis: Array
    ) -> Model:
        """`emphasis` multiplies the objective."""
        ...

    def multiplier_units(self, program: Any, evaluation: Any) -> Array:
        """The factors that turn this chart's multipliers into the program's."""
        ...
