"""Safeguarded Newton's method for many increasing functions of one variable at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MAX_STEPS = 60


class _State(NamedTuple):
    guess: Array
    below: Array
    above: Array
    done: Array
    taken: Array


def find_roots(
    function: Callable[[Array], tuple[Array, Array]], lower: Array, upper: Array
) -> Array:
    """Find each function's root in `lower <= 0 <= upper`, or else the end that is nearest to it.

    `function` maps one argument for each function to their values and slopes. A value may be
    infinite; a NaN ends that function's search where it is. Each keeps its own bracket, and
    bisects it when Newton's step would leave it.
    """
    # Convergence is quadratic, so the error after a step this small is about one rounding error.
    tolerance = jnp.finfo(lower.dtype).eps ** 0.5

    def refine(state: _State) -> _State:
        guess = state.guess
        value, slope = function(guess)
        below = jnp.where(value < 0, guess, state.below)
        above = jnp.where(value > 0, guess, state.above)
        step = jnp.where(jnp.isinf(value), -value, -value / slope)
        newton = jnp.clip(guess + step, lower, upper)
        settled = jnp.abs(newton - guess) <= tolerance
        inside = (below < newton) & (newton < above)
        middle = (jnp.maximum(below, lower) + jnp.minimum(above, upper)) / 2
        stay = state.done | jnp.isnan(value) | (value == 0)
        new = jnp.where(stay, guess, jnp.where(inside | settled, newton, middle))
        done = stay | settled | (above - below <= tolerance)
        return _State(new, below, above, done, state.taken + 1)

    # The bracket starts wider than the interval, so that the ends themselves can be tried.
    zero = jnp.zeros_like(lower)
    state = _State(zero, zero - jnp.inf, zero + jnp.inf, lower >= upper, jnp.int32(0))
    state = lax.while_loop(lambda s: ~jnp.all(s.done) & (s.taken < _MAX_STEPS), refine, state)
    return state.guess
