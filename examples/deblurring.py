"""Deblur a star field by nonnegative least squares: 65,536 unknowns, and nothing to factorise.

Light cannot be negative, and that alone makes the difference: without the bound the same fit
rings round every star. Writes deblurring.png.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import mmjax as mm

SIDE, NOISE, RIDGE = 256, 0.002, 0.02
random = np.random.default_rng(0)


def make_sky() -> np.ndarray:
    """Stars, and a thin spiral."""
    sky = np.zeros((SIDE, SIDE))
    sky[tuple(random.integers(SIDE, size=(2, 400)))] = random.uniform(0.5, 2, 400)
    angles = np.linspace(0, 10 * np.pi, 8000)
    spiral = SIDE / 2 * (1 + 1j) + 2 * np.exp((0.11 + 1j) * angles)
    sky[spiral.real.astype(int), spiral.imag.astype(int)] = 1
    return sky


def make_blur() -> scipy.sparse.csr_array:
    """A Gaussian point-spread function, 7 pixels square."""
    offsets = np.subtract.outer(np.arange(SIDE), np.arange(SIDE))
    weights = np.exp(-(offsets**2) / (2 * 1.4**2)) * (np.abs(offsets) <= 3)
    line = scipy.sparse.csr_array(weights / weights[SIDE // 2].sum())
    return scipy.sparse.csr_array(scipy.sparse.kron(line, line, format="csr"))


sky, blur = make_sky(), make_blur()
observed = blur @ sky.ravel() + NOISE * random.normal(size=sky.size)

# Minimise |blur x - observed|^2 + RIDGE^2 |x|^2.
matrix = scipy.sparse.vstack([blur, RIDGE * scipy.sparse.eye_array(sky.size)])
problem = mm.QP.least_squares(matrix, np.concatenate([observed, np.zeros(sky.size)]))
began = time.perf_counter()
solution = mm.solve(problem, method=mm.MM(), tol=1e-5)
status, seconds = mm.Status(int(solution.status)), time.perf_counter() - began
print(f"{status.name} after {solution.iterations} iterations and {seconds:.1f} s with compilation")

images = {
    "Truth": sky,
    "Observed": observed,
    "Least squares": scipy.sparse.linalg.lsqr(blur, observed, damp=RIDGE, atol=1e-4)[0],
    "Nonnegative least squares": np.asarray(solution.x),
}
figure, axes = plt.subplots(1, 4, figsize=(14, 4), layout="constrained")
middle = slice(SIDE // 4, 3 * SIDE // 4)
for axis, (name, pixels) in zip(axes, images.items(), strict=True):
    image = pixels.reshape(SIDE, SIDE)
    error = np.linalg.norm(image - sky) / np.linalg.norm(sky)
    axis.imshow(image[middle, middle], cmap="magma", vmin=-0.1, vmax=1)
    axis.set(title=name if name == "Truth" else f"{name}: error {error:.0%}", xticks=[], yticks=[])
    print(f"{name:26} relative error {error:.3f}")
figure.suptitle("The middle quarter of the image")
figure.savefig("deblurring.png", dpi=120)
