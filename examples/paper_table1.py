"""Table 1 and Figure 1 of Lange and Zhou, "MM algorithms for geometric and signomial programming".

Prints the table and writes paper_f6.png.
"""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import mmjax as mm

jax.config.update("jax_enable_x64", True)

x = mm.Variable("x", 10)
x1, x2, x3, x4, x5, x6, x7 = (x[k] for k in range(7))


def f6(a: Any, b: Any) -> Any:
    squares = b**6 + b**4 - 2 * b**3 - b**2 - 2 * b + 3
    return a**2 * squares + a * (5.25 * b**3 + 4.5 * b**2 + 3 * b - 12.75)


f7 = (x**2).sum() ** 2 + (1e-5 - 0.5) * (x**2).sum() - 2e-5 * x[6:].sum() + 1 / 16
f8 = x1 * x3**2 / (x6 * x7) + x1**2 * x7 / (x3 * x5**2 * x6) + x1**3 * x2**2 * x6**2 / x5**2
f8 += x6**2 / (x2 * x4) + x3 * x5**3 / x6**3

# The function, its start, and the paper's count of iterations.
SIGNOMIALS = {
    "f1": (x1**-3 + 3 / (x1 * x2**2) + x1 * x2, [1, 2], 38),
    "f2": (1 / (x1 * x2**2) + x1 * x2**2, [1, 2], 2),
    "f3": (1 / (x1 * x2**2) + x1 * x2, [1, 1], None),
    "f4": ((x1 * x2 - x3 * x4) ** 2, [0.1, 0.2, 0.3, 0.4], 3),
    "f6": (f6(x1, x2), [1, 1], 558),
    "f7": (f7, list(range(1, 11)), 18),
    "f8": (f8, list(range(1, 8)), None),
    "f9": (x1 * x4**2 + x2 * x3 + x1 * x2 * x3 * x4**2 + 1 / (x1 * x4**2), [1, 2, 3, 4], 7),
}


def run(problem: mm.Problem, start: Any, accelerator: mm.QuasiNewton | None = None) -> mm.Solution:
    """MM with the paper's stopping rule."""
    method = mm.MM(accelerator=accelerator, ftol=1e-9)
    return mm.solve(problem, start, method=method, max_iters=600, history=True)


@jax.jit
def run_signomial(choice: jax.Array, start: jax.Array) -> mm.Solution:
    """Coefficients may be zero, so one compiled solver serves all eight signomials."""
    functions = mm.stack([function for function, _, _ in SIGNOMIALS.values()])
    return run(mm.Problem((choice * functions).sum()), start)


def print_row(name: str, size: int, solution: mm.Solution, tabled: int | None) -> None:
    status = mm.Status(int(solution.status))
    point = ", ".join(f"{value:.4f}" for value in solution.x[: min(size, 4)]) + ", ..." * (size > 4)
    outcome = "diverges" if status == mm.Status.UNBOUNDED else f"{solution.objective:8.4f}  {point}"
    print(f"{name:4} {status.name:10} {solution.iterations:10} {tabled or '':6}  {outcome}")


def plot_paths(paths: dict[str, mm.Solution]) -> None:
    a, b = np.meshgrid(np.linspace(0.8, 3.4, 200), np.linspace(0.05, 1.1, 200))
    heights = np.log10(f6(a, b) - f6(3, 0.5) + 1e-4)
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
    for axis, (name, solution) in zip(axes, paths.items(), strict=True):
        assert solution.history is not None and solution.history.x is not None
        path = np.vstack([[1, 1], solution.history.x[: int(solution.iterations), :2]])
        axis.contour(a, b, heights, levels=14, colors="0.75", linewidths=0.8)
        axis.plot(*path.T, "o-", markersize=3, linewidth=1)
        axis.plot(3, 0.5, "k*", markersize=10)
        axis.set(title=f"{name}: {solution.iterations} iterations", xlabel="$x_1$")
    axes[0].set(ylabel="$x_2$")
    figure.savefig("paper_f6.png", dpi=120)


print("     status     iterations  paper     value  point")
solutions = {}
for choice, (name, (_, start, tabled)) in zip(np.eye(8), SIGNOMIALS.items(), strict=True):
    solutions[name] = run_signomial(choice, np.array(start + [1.0] * (10 - len(start)), float))
    print_row(name, len(start), solutions[name], tabled)

y = mm.Variable("y", 3)
f5 = mm.Problem(y[0] * y[1] + y[0] * y[2] + y[1] * y[2] - mm.log(y.sum()))
print_row("f5", 3, run(f5, [1, 1, 1]), 2)
print_row("f5", 3, run(f5, [1, 2, 3]), None)
print("\nSTALLED: the paper's rule stopped before the point passed the optimality check.")
print("SOLVED: the point passed the check, perhaps an iteration or more before the rule fired.")

valley = mm.Problem(f6(mm.Variable("a"), mm.Variable("b")))
accelerated = {f"Quasi-Newton, q = {q}": run(valley, [1, 1], mm.QuasiNewton(q)) for q in (1, 2)}
plot_paths({"Plain MM": solutions["f6"], **accelerated})
counts = " and ".join(str(solution.iterations) for solution in accelerated.values())
print(f"f6 with q = 1 and q = 2: {counts} iterations (paper: 30 and 12). See paper_f6.png.")
