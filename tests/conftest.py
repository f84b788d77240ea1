import jax
import pytest


@pytest.fixture(autouse=True)
def double_precision():
    """Tests compare in float64; those about float32 callers switch it off again."""
    with jax.enable_x64(True):
        yield
