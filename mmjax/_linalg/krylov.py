"""Krylov solvers for one system whose unknown is a pytree of arrays. Use `vmap` for a batch.

Neither raises. Each returns `(x, residual)`, with `residual = |b - A x| / |b|` computed from `x`
itself rather than from a recurrence. If the data is not finite, it is NaN or no better than 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .dot import dot
from .loops import write

Vector = TypeVar("Vector")
FlatMap = Callable[[Array], Array]


class _Minres(NamedTuple):
    step: Array
    x: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors, the newest first
    preconditioned: Array  # the newest, times the preconditioner
    coupling: Array  # the entry of the Lanczos matrix between the two
    directions: tuple[Array, Array]
    rotations: tuple[tuple[Array, Array], tuple[Array, Array]]
    residual: Array  # signed, in the preconditioner's norm
    scale: Array  # a lower bound on the norm of the preconditioned matrix
    is_done: Array


def minres(
    matvec: Callable[[Vector], Vector],
    rhs: Vector,
    preconditioner: Callable[[Vector], Vector] | None = None,
    *,
    tol: float,
    max_iters: int,
) -> tuple[Vector, Array]:
    """Solve a symmetric system, which may be indefinite or singular, in O(n) memory.

    This is the method of Paige and Saunders. It stops when the residual has fallen by `tol` in the
    norm of the preconditioner, which must be positive definite. If the system has no solution, it
    stops at a least-squares one in that norm.
    """
    apply, precondition, b, finish = _flatten(matvec, preconditioner, rhs)
    zero, one, nothing = jnp.zeros((), b.dtype), jnp.ones((), b.dtype), jnp.zeros_like(b)

    def normalise(vector: Array) -> tuple[Array, Array, Array]:
        image = precondition(vector)
        norm = jnp.sqrt(jnp.maximum(dot(vector, image), 0))
        return _divide(vector, norm), _divide(image, norm), norm

    def advance(state: _Minres) -> _Minres:
        image = apply(state.preconditioned) - state.coupling * state.basis[1]
        diagonal = dot(state.preconditioned, image)
        vector, preconditioned, coupling = normalise(image - diagonal * state.basis[0])

        far, near = _rotate(state.rotations[1], zero, state.coupling)
        near, pivot = _rotate(state.rotations[0], near, diagonal)
        scale = jnp.maximum(state.scale, jnp.hypot(diagonal, coupling))
        # This is |A r| / |r|. Once r is in the null space, further steps only amplify rounding.
        is_useful = jnp.hypot(pivot, state.rotations[0][0] * coupling) > _root_eps(b) * scale

        rotation, pivot = _rotation(pivot, coupling)
        length, residual = _rotate(rotation, state.residual, zero)
        direction = state.preconditioned - near * state.directions[0] - far * state.directions[1]
        direction = _divide(direction, pivot)
        return _Minres(
            step=state.step + 1,
            x=jnp.where(is_useful, state.x + length * direction, state.x),
            basis=(vector, state.basis[0]),
            preconditioned=preconditioned,
            coupling=coupling,
            directions=(direction, state.directions[0]),
            rotations=(rotation, state.rotations[0]),
            residual=residual,
            scale=scale,
            is_done=~(is_useful & (jnp.abs(residual) > tol * norm)),
        )

    vector, preconditioned, norm = normalise(b)
    state = _Minres(
        step=jnp.int32(0),
        x=nothing,
        basis=(vector, nothing),
        preconditioned=preconditioned,
        coupling=zero,
        directions=(nothing, nothing),
        rotations=((one, zero), (one, zero)),
        residual=norm,
        scale=zero,
        is_done=~(norm > 0),
    )
    x = lax.while_loop(lambda s: ~s.is_done & (s.step < max_iters), advance, state).x
    return finish(x, _norm(b - apply(x)))


class _Cycle(NamedTuple):
    """Since the last restart of GMRES."""

    size: Array
    x: Array
    residual: Array  # by recurrence
    directions: Array  # one to a row; the matrix maps them to `images`
    images: Array  # orthonormal rows, and then zeros
    growth: Array  # how far orthogonalising has magnified the rounding error of each image
    source: Array  # what the preconditioner is given next
    is_over: Array


class _Gmres(NamedTuple):
    step: Array
    cycle: _Cycle
    best: Array  # of the points at which a cycle ended
    error: Array  # the norm of its residual
    is_done: Array


def gmres(
    matvec: Callable[[Vector], Vector],
    rhs: Vector,
    preconditioner: Callable[[Vector], Vector] | None = None,
    *,
    tol: float,
    restart: int = 10,
    max_iters: int = 40,
) -> tuple[Vector, Array]:
    """Solve any square system in few steps, given a good preconditioner, which may vary.

    This is flexible GMRES in the form that keeps the images of the directions orthonormal, and so
    needs no Hessenberg matrix. A cycle ends with a step that measures the true residual, and the
    solve ends if that has not fallen. `matvec` and `preconditioner` are traced once each.
    If the system has no solution, `x` may be huge or zero: look at the residual.
    """
    apply, precondition, b, finish = _flatten(matvec, preconditioner, rhs)
    norm = _norm(b)

    def new_cycle(x: Array, residual: Array) -> _Cycle:
        empty = jnp.zeros((restart, len(b)), b.dtype)
        return _Cycle(
            jnp.int32(0), x, residual, empty, empty, empty[:, 0], residual, jnp.bool_(False)
        )

    def advance(state: _Gmres) -> _Gmres:
        cycle, step = state.cycle, state.step + 1
        is_check = cycle.is_over | (step > max_iters)
        direction = jnp.where(is_check, cycle.x, precondition(cycle.source))
        image = apply(direction)

        error = _norm(b - image)
        is_better = is_check & (error < state.error)
        is_done = is_check & (~is_better | (error <= tol * norm) | (step > max_iters))
        cycles = new_cycle(cycle.x, b - image), _extend(cycle, direction, image, tol * norm)
        cycle = jax.tree.map(lambda new, extended: jnp.where(is_check, new, extended), *cycles)
        best = jnp.where(is_better, direction, state.best)
        return _Gmres(step, cycle, best, jnp.where(is_better, error, state.error), is_done)

    origin = jnp.zeros_like(b)
    state = _Gmres(jnp.int32(0), new_cycle(origin, b), origin, norm, ~(norm > 0))
    state = lax.while_loop(lambda state: ~state.is_done, advance, state)
    return finish(state.best, state.error)


def _extend(cycle: _Cycle, direction: Array, image: Array, target: Array) -> _Cycle:
    """Add a direction, and minimise the residual along the part of it that is new."""
    noise = _norm(image)
    for _ in range(2):  # the second pass restores the orthogonality that the first one loses
        overlaps = dot(cycle.images, image)
        image = image - dot(overlaps, cycle.images)
        direction = direction - dot(overlaps, cycle.directions)
        noise = noise + _norm(overlaps * cycle.growth)
    # On a system with no solution, the images soon hold nothing new but that error.
    norm = jnp.where(_norm(image) > _root_eps(image) * noise, _norm(image), 0)
    direction, image = _divide(direction, norm), _divide(image, norm)
    length = dot(image, cycle.residual)
    residual = cycle.residual - length * image
    return _Cycle(
        size=cycle.size + 1,
        x=cycle.x + length * direction,
        residual=residual,
        directions=write(cycle.directions, cycle.size, direction),
        images=write(cycle.images, cycle.size, image),
        growth=write(cycle.growth, cycle.size, _divide(noise, norm)),
        # The residual gives the better-conditioned basis, unless it has hardly changed.
        source=jnp.where(_norm(residual) < 0.9 * _norm(cycle.residual), residual, image),
        is_over=(norm == 0) | (_norm(residual) <= target) | (cycle.size + 1 == len(cycle.images)),
    )


def _flatten(
    matvec: Callable[[Any], Any], preconditioner: Callable[[Any], Any] | None, rhs: Any
) -> tuple[FlatMap, FlatMap, Array, Callable[[Array, Array], tuple[Any, Array]]]:
    """The problem on flat vectors, scaled so that norms cannot overflow, and the way back."""
    b, unravel = ravel_pytree(rhs)
    scale = jnp.max(jnp.abs(b), initial=0)
    b = b / jnp.where(scale == 0, 1, scale)

    def flat(function: Callable[[Any], Any] | None) -> FlatMap:
        return lambda x: x if function is None else ravel_pytree(function(unravel(x)))[0]

    def finish(x: Array, error: Array) -> tuple[Any, Array]:
        return unravel(scale * x), error / jnp.where(scale == 0, 1, _norm(b))

    return flat(matvec), flat(preconditioner), b, finish


def _rotation(a: Array, b: Array) -> tuple[tuple[Array, Array], Array]:
    """The cosine and sine that turn `(a, b)` into `(length, 0)`, and that length."""
    length = jnp.hypot(a, b)
    return (_divide(a, length), _divide(b, length)), length


def _rotate(rotation: tuple[Array, Array], a: Array, b: Array) -> tuple[Array, Array]:
    cosine, sine = rotation
    return cosine * a + sine * b, cosine * b - sine * a


def _divide(value: Array, norm: Array) -> Array:
    return jnp.where(norm > 0, value / norm, 0)


def _norm(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def _root_eps(like: Array) -> float:
    return float(np.finfo(like.dtype).eps ** 0.5)
