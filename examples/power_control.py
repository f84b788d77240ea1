"""Train a network whose last layer is a batch of geometric programs.

Four radio links share a channel. The layer chooses powers that maximise a weighted sum of the
links' log signal-to-interference ratios within a power budget, which is a geometric program. What
counts is the sum of log(1 + ratio), which is not. So a small network learns the weights, from the
channel gains, that make the first a good stand-in for the second. Whatever it learns, the powers
keep to their limits.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import mmjax as mm

Network = list[tuple[Array, Array]]

LINKS, NOISE, BUDGET = 4, 0.05, 2.0
BATCH, STEPS = 64, 400
OTHERS = np.array([np.delete(np.arange(LINKS), link) for link in range(LINKS)])
ROWS = np.arange(LINKS)[:, None]


def allocate(weights: Array, gains: Array) -> mm.Solution:
    """`gains[i, j]` is from transmitter j to receiver i."""
    power = mm.Variable("power", LINKS, lower=1e-3, upper=1)
    interference = NOISE + (gains[ROWS, OTHERS] * power[OTHERS]).sum(axis=1)
    utility = (weights * (mm.log(power) - mm.log(interference))).sum()
    # Smoothing lets a power that sits at a limit still tell the network which way to go.
    return mm.solve(mm.Problem(mm.maximize(utility), [power.sum() <= BUDGET]), smoothing=1e-3)


def sum_rate(network: Network, gains: Array) -> Array:
    """In bits per channel use, and 0 if the solve has failed."""
    features = jnp.log(gains).ravel() / 2
    for matrix, bias in network[:-1]:
        features = jnp.tanh(features @ matrix + bias)
    weights = jax.nn.softmax(features @ network[-1][0] + network[-1][1]) + 1e-3
    solution = allocate(weights, gains)
    received = gains * jnp.where(solution.success, solution.x, 0)
    return jnp.log2(1 + jnp.diag(received) / (NOISE + received[ROWS, OTHERS].sum(axis=1))).sum()


def loss(network: Network, gains: Array) -> Array:
    return -jax.vmap(sum_rate, (None, 0))(network, gains).mean()


def draw_gains(rng: np.random.Generator) -> Array:
    """Rayleigh fading, with cross links a third as strong as direct ones."""
    means = np.where(np.eye(LINKS), 1, 1 / 3)
    return jnp.asarray(means * rng.exponential(size=(BATCH, LINKS, LINKS)) + 1e-3)


def make_network(rng: np.random.Generator) -> Network:
    """It starts with equal weights for all links."""
    shapes = list(itertools.pairwise([LINKS**2, 64, LINKS]))
    matrices = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in shapes[:-1]]
    matrices.append(np.zeros(shapes[-1]))
    return [(jnp.asarray(matrix), jnp.zeros(matrix.shape[1])) for matrix in matrices]


def main() -> None:
    rng = np.random.default_rng(0)
    network, held_out = make_network(rng), draw_gains(rng)
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))
    state, update = optimiser.init(network), jax.jit(optimiser.update)
    evaluate = jax.jit(jax.value_and_grad(loss))
    for step in range(STEPS + 1):
        if step % 50 == 0:
            print(f"step {step:3}  held-out loss {evaluate(network, held_out)[0]:.3f} (minus bits)")
        changes, state = update(evaluate(network, draw_gains(rng))[1], state)
        network = jax.tree.map(jnp.add, network, changes)


if __name__ == "__main__":
    main()
