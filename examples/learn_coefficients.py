"""Learn what a manufacturer pays for its materials from the tanks that it builds.

Each tank is the cheapest open box of its volume that fits under a height limit. The prices of
floor, sides and ends are unknown, and so is how fast the walls thicken with height. Gradient
descent through the solve finds the numbers that explain 64 designs, measured with 1% noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import mmjax as mm

Model = dict[str, Array]  # the logs of the unknown numbers

TRUTH = {"sides": 0.6, "ends": 1.5, "thickening": 1.3}  # the floor's price is the unit
STEPS = 300


def design(model: Model, volume: Array, clearance: Array) -> mm.Solution:
    sides, ends, thickening = (jnp.exp(model[name]) for name in TRUTH)
    length, width = mm.Variable("length"), mm.Variable("width")
    height = mm.Variable("height", upper=clearance)
    cost = length * width + 2 * (sides * length + ends * width) * height**thickening
    return mm.solve(mm.Problem(cost, [length * width * height >= volume]))


def misfit(model: Model, orders: tuple[Array, Array], observed: Array) -> tuple[Array, Array]:
    """The mean squared error in the logs of the dimensions, and the model's own designs."""
    tanks = jax.vmap(design, (None, 0, 0))(model, *orders)
    errors = jnp.where(tanks.success[:, None], jnp.log(tanks.x / observed), 0)
    return jnp.mean(errors**2), tanks.x


def main() -> None:
    rng = np.random.default_rng(0)
    orders = jnp.asarray(rng.uniform(1, 40, 64)), jnp.asarray(rng.uniform(0.8, 2.5, 64))
    evaluate = jax.jit(jax.value_and_grad(misfit, has_aux=True))

    truth = {name: jnp.float32(np.log(value)) for name, value in TRUTH.items()}
    (_, exact), _ = evaluate(truth, orders, jnp.ones((64, 3)))
    observed = exact * np.exp(0.01 * rng.normal(size=exact.shape))

    model = jax.tree.map(jnp.zeros_like, truth)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
    state, update = optimiser.init(model), jax.jit(optimiser.update)
    for step in range(STEPS + 1):
        (loss, _), gradient = evaluate(model, orders, observed)
        if step % 50 == 0:
            print(f"step {step:3}  loss {loss:.2e}")
        changes, state = update(gradient, state)
        model = jax.tree.map(jnp.add, model, changes)

    for name, value in TRUTH.items():
        print(f"{name:10}  learnt {jnp.exp(model[name]):.3f}  true {value:.3f}")


if __name__ == "__main__":
    main()
