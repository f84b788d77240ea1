"""Tables 2 and 3 of Lange and Zhou: the penalty method on two small quadratic programs."""

import jax
import numpy as np

import mmjax as mm

jax.config.update("jax_enable_x64", True)


def follow_path(
    qp: mm.QP, stages: int, accelerator: mm.QuasiNewton | None, ftol: float
) -> list[tuple[int, np.ndarray]]:
    """The iterations and the last point for each penalty 1, 2, 4, ...

    `Penalty(2.0 ** np.arange(stages))` runs the same path in one solve. To see each stage we solve
    once for each, and scale the rows instead of the penalty so that nothing is compiled again.
    """
    method = mm.MM(accelerator=accelerator, constraints=mm.Penalty([1]), ftol=ftol)
    path, x = [], np.ones(2)
    for power in range(stages):
        root = 2 ** (power / 2)
        scaled = mm.QP(qp.Q, qp.c, A=root * qp.A, b=root * qp.b, upper=qp.upper)
        solution = mm.solve(scaled, x, method=method, tol=1e-15, max_iters=100_000, history=True)
        assert solution.history is not None
        # The solution's own x is the most nearly feasible point, which need not be the last.
        count = int(solution.iterations)
        x = np.asarray(solution.history.x)[count - 1]
        path.append((count, x))
    return path


f10 = mm.QP([[1, -1], [-1, 2]], [-2, -6], A=[[1, 1], [-1, 2], [2, 1]], b=[2, 2, 3])
print("Table 2\nlog2(penalty)  iterations  point")
for power, (count, x) in enumerate(follow_path(f10, 18, None, ftol=1e-9)):
    print(f"{power:13} {count:11}  ({x[0]:.4f}, {x[1]:.4f})")

# The paper lists x1 <= 3 among the penalised rows, but its numbers are those of a bound.
f11 = mm.QP([[2, 0], [0, 8]], [-8, -16], A=[[1, 1]], b=[4], upper=[3, np.inf])
plain, accelerated = (follow_path(f11, 22, how, ftol=1e-16) for how in (None, mm.QuasiNewton(1)))
print("\nTable 3\nlog2(penalty)  plain  q = 1  point")
for power, ((slow, _), (fast, x)) in enumerate(zip(plain, accelerated, strict=True)):
    print(f"{power:13} {slow:6} {fast:6}  ({x[0]:.4f}, {x[1]:.4f})")

best = mm.solve(f11, method=mm.MM())
print(
    f"\nWith multipliers and L-BFGS, {best.iterations} iterations in all reach {best.x.round(6)}."
)
