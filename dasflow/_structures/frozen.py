"""NumPy arrays as part of a module's structure."""

import hashlib
from typing import Any

import numpy as np


class Frozen:
    """An array that cannot change, and so can be hashed. It keeps float64 in float32 runs."""

    def __init__(self, values: Any):
        self.values = np.array(values)
        if self.values.dtype == object:
            texts = [x.decode() if isinstance(x, bytes) else str(x) for x in self.values.flat]
            self.values = np.array(texts, str).reshape(self.values.shape)
        self.values.flags.writeable = False
        header = f"{self.values.shape}{self.values.dtype}".encode()
        self._digest = hashlib.sha256(header + self.values.tobytes()).digest()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<{self.values.dtype}{list(self.values.shape)}>"
