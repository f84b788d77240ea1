import functools

import jax
import jax.numpy as jnp
import numpy as np

from mmjax._linalg.krylov import minres

SIZE = 30


def indefinite(nullity=0, seed=0):
    """A symmetric matrix and a vector that is not in its range, if it is singular."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    spectrum = rng.choice([-1, 1], SIZE) * rng.uniform(0.1, 3, SIZE)
    spectrum[:nullity] = 0
    return basis * spectrum @ basis.T, rng.normal(size=SIZE)


def test_each_lane_gets_its_own_outcome():
    regular, b = indefinite()
    singular, _ = indefinite(nullity=4)
    swap = np.eye(SIZE)[::-1]  # the first step makes no progress
    cases = [
        (regular, b),
        (singular, singular @ b),
        (swap, np.eye(SIZE)[0]),
        (regular, 0 * b),
        (regular, 1e200 * b),
        (singular, b),
        (0 * regular, b),
        (regular * np.nan, b),
        (regular, b * np.nan),
    ]
    solve = jax.vmap(lambda A, b: minres(lambda x: A @ x, b, tol=1e-12, max_iters=200))
    xs, residuals = jax.jit(solve)(*map(np.stack, zip(*cases, strict=True)))

    assert np.all(residuals[:5] < 1e-10)
    for (A, rhs), x in zip(cases[:5], xs, strict=False):
        np.testing.assert_allclose(x, np.linalg.pinv(A) @ rhs, atol=1e-8 * abs(rhs).max())
    least = np.linalg.norm(b - singular @ np.linalg.pinv(singular) @ b) / np.linalg.norm(b)
    np.testing.assert_allclose(residuals[5:7], [least, 1], rtol=1e-5)
    assert np.all(abs(xs[5:7]) < 1e4)
    assert not np.any(residuals[7:] < 1)


def test_preconditions_a_pytree_in_single_precision():
    A, b = (array.astype(np.float32) for array in indefinite())
    scales = np.logspace(-1, 1, SIZE, dtype=np.float32)
    A = scales[:, None] * (A + 4 * np.eye(SIZE, dtype=np.float32)) * scales

    def matvec(tree):
        return {"x": (A @ tree["x"].ravel()).reshape(5, 6)}

    def precondition(tree):
        return {"x": tree["x"] / scales.reshape(5, 6) ** 2}

    solve = functools.partial(minres, matvec, preconditioner=precondition, tol=1e-6, max_iters=25)
    solution, residual = jax.jit(solve)({"x": b.reshape(5, 6)})
    assert solution["x"].dtype == residual.dtype == np.float32
    assert residual < 1e-4
    np.testing.assert_allclose(A @ solution["x"].ravel(), b, atol=1e-3)


def test_reports_the_true_residual_when_cut_short():
    A, b = indefinite()
    x, residual = jax.jit(lambda b: minres(lambda x: A @ x, b, tol=1e-12, max_iters=4))(b)
    krylov = np.stack([np.linalg.matrix_power(A, k) @ b for k in range(4)], axis=1)
    np.testing.assert_allclose(x, krylov @ np.linalg.lstsq(A @ krylov, b)[0], atol=1e-9)
    np.testing.assert_allclose(residual, np.linalg.norm(b - A @ x) / np.linalg.norm(b))


def test_vmap_after_leaving_a_double_precision_scope():
    spectrum = np.arange(1.0, 6.0)

    @jax.jit
    def residual(shift):
        with jax.enable_x64(True):
            diagonal = spectrum + shift.astype(np.float64)
            return minres(lambda x: diagonal * x, jnp.ones(5), tol=1e-13, max_iters=10)[1]

    with jax.enable_x64(False):
        residuals = jax.vmap(residual)(np.array([0, 1], np.float32))
    assert np.all(np.asarray(residuals) < 1e-12)
