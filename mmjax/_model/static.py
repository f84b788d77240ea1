"""Host-side structure that is compared by value, so that equal structures share compiled code."""

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np


class Static:
    """Base of `dataclass(frozen=True, eq=False)` classes whose fields may be NumPy arrays."""

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        fields = dataclasses.fields(self)  # pyright: ignore[reportArgumentType]
        return tuple(_fingerprint(getattr(self, field.name)) for field in fields)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Static) and type(other) is type(self) and self._key == other._key


def _fingerprint(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256(np.ascontiguousarray(value).data).digest()
        return value.shape, value.dtype.str, digest
    return value
