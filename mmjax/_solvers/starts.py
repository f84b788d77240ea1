"""Where a solve begins, and which of several solves is the answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._program import Program, SignomialProgram
from .method import Start

# A start of exactly 0 has no logarithm, so it is put this far below the anchor instead.
_LOG_ZERO, _WARM_LOG_ZERO = -3.0, -25.0
# A random start spreads evenly over a box that reaches no further than this above the anchor.
_LOG_NARROW_BOX = 5.0


class Guess(NamedTuple):
    """What the caller knows of the solution."""

    x: Array  # NaN where nothing, and negative where what was given is not valid
    multipliers: Array
    is_warm: Array
    quantiles: Array  # in (0, 1) for a random start, and otherwise 0


def make_start(program: Program, guess: Guess) -> tuple[Start, Array]:
    """The start, and whether the guess was invalid."""
    point = program.to_point(guess.x)
    zero = program.anchor + jnp.where(guess.is_warm, _WARM_LOG_ZERO, _LOG_ZERO)
    point = jnp.where(point == -jnp.inf, zero, point)
    is_known = jnp.isfinite(point)
    point = jnp.where(is_known, point, program.anchor)
    is_random = jnp.any(guess.quantiles > 0, axis=0)
    if len(guess.quantiles) > 0:
        point = jnp.where(is_random, _random_point(program, guess.quantiles), point)
    is_warm = guess.is_warm & ~is_random
    multipliers = jnp.where(
        program.is_equality, guess.multipliers, jnp.maximum(guess.multipliers, 0)
    )
    start = Start(
        point=jnp.clip(point, program.lower, program.upper),
        multipliers=jnp.where(is_warm & ~program.is_vacuous, multipliers, 0),
        is_given=jnp.any(is_known, axis=0) | is_random,
        is_warm=is_warm,
    )
    return start, jnp.any((guess.x < 0) | (guess.x == jnp.inf), axis=0)


def draw_quantiles(seed: Array, starts: int, like: Array) -> Array:
    """One row for each start. The first is zero, so that it is the solve from one start."""
    margin = 1e-3
    shape = (starts - 1, len(like))
    # 64 random bits would be cut to 32 when a float32 caller's jit lowers this.
    random = jax.random.uniform(jax.random.key(seed), shape, jnp.float32, margin, 1 - margin)
    return jnp.concatenate([jnp.zeros_like(like)[None], random.astype(like.dtype)])


def _random_point(program: Program, quantiles: Array) -> Array:
    """Uniform in a narrow box, and otherwise log-logistic about the anchor."""
    ends = jnp.stack([program.lower, program.anchor, program.upper])
    lower, anchor, upper = jnp.exp(ends) if isinstance(program, SignomialProgram) else ends
    is_narrow = upper <= anchor * jnp.exp(_LOG_NARROW_BOX)
    spread = anchor * (quantiles / (1 - quantiles)) ** 0.75
    return program.to_point(jnp.where(is_narrow, lower + quantiles * (upper - lower), spread))
