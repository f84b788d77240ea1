"""The product of dense matrices and vectors, at the full precision of its operands."""

from jax import Array, lax


def dot(left: Array, right: Array) -> Array:
    """`left @ right`, for operands of one or two dimensions.

    `@` itself rounds its operands on accelerators. It also records its result's type, which `vmap`
    cuts down to float32 when it is applied outside the `jax.enable_x64` scope of the product.
    """
    return lax.dot(left, right, precision=lax.Precision.HIGHEST)
