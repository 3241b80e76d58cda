"""Turn what users pass into arrays, and refuse what cannot be used.

Values are checked whenever they are known. Under `jit` or `vmap` only shapes are known, and a bad
value surfaces as a run's status instead.
"""

import math
import numbers
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import ArgumentError
from .._jax.trees import is_split, is_traced, on_device

T = TypeVar("T")


class Range(NamedTuple):
    """The values that a setting may take. `tune` keeps the setting inside them.

    Examples:
        >>> class Decay(eqx.Module):
        ...     rate: jax.Array
        ...
        ...     def ranges(self):
        ...         return {"rate": df.Range(0.0, 1.0)}
    """

    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = True
    is_covariance: bool = False

    def __str__(self) -> str:
        if self.low == -math.inf:
            return "finite"
        lower = f"at least {self.low:g}" if self.includes_low else f"above {self.low:g}"
        return lower if self.high == math.inf else f"{lower} and at most {self.high:g}"


ANY = Range()
POSITIVE = Range(0.0, includes_low=False)
NON_NEGATIVE = Range(0.0)
FRACTION = Range(0.0, 1.0)
COVARIANCE = Range(0.0, is_covariance=True)

# netCDF's mark for an entry that was never written, which xarray passes on as a number.
NETCDF_FILL = 9.969209968386869e36

_KINDS = ("a scalar", "a vector", "a matrix", "a stack of matrices")


def to_numpy(value: Any, name: str) -> np.ndarray:
    """`value` as a NumPy float array in which masked and missing entries are NaN."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        elif hasattr(value, "iloc"):  # pandas, whose nullable columns NumPy cannot cast
            value = value.astype(float).to_numpy()
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError(f"found {'None' if value is None else array.dtype}")
        return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(
            f"`{name}` must be a real number or a rectangular array of them, but got a "
            f"{type(value).__name__} ({error})."
        ) from None


def without_fill(values: np.ndarray) -> np.ndarray:
    """Float data with NaN in place of netCDF's default fill value, also as text rounds it."""
    is_fill = np.abs(values * (1 / NETCDF_FILL) - 1) < 1e-4
    return np.where(is_fill, np.nan, values) if is_fill.any() else values


def to_data(value: Any, name: str) -> Any:
    """Observed values as a float array with NaN for gaps. Known ones stay on the host."""
    if is_traced(value) or is_split(value):
        return to_float(value, name)
    values = without_fill(to_numpy(value, name))
    return values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)


def to_float(value: Any, name: str) -> Float[Array, "..."]:
    """`value` as a float array. Known values stay known, also inside the caller's `jit`."""
    if is_traced(value):
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise ArgumentError(f"`{name}` must be a rectangular array ({error}).") from None
        return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        with jax.ensure_compile_time_eval():  # it stays on its devices
            return jnp.asarray(value, jax.dtypes.canonicalize_dtype(value.dtype))
    host = to_numpy(value, name)
    return on_device(host, host.dtype)


def extremes(array: Array) -> np.ndarray:
    """Values that include a known array's least and greatest. One that is split is not gathered."""
    if not is_split(array):
        return np.asarray(array)
    with jax.ensure_compile_time_eval():
        return np.array([jnp.min(array), jnp.max(array)])


def setting(
    value: Any, name: str, allowed: Range = ANY, *, ndim: tuple[int, ...] = (0,)
) -> Float[Array, "..."]:
    """A real-valued setting as an array leaf, checked against its range and number of axes."""
    array = to_float(value, name)
    if array.ndim not in ndim:
        kinds = " or ".join(_KINDS[n] for n in ndim)
        raise ArgumentError(f"`{name}` must be {kinds}, but has shape {array.shape}.")
    if not is_traced(array):
        host = extremes(array)
        above = host >= allowed.low if allowed.includes_low else host > allowed.low
        good = np.isfinite(host) & above & (host <= allowed.high)
        if not good.all():
            value = host[~good].flat[0]
            needed = "finite" if value == math.inf == allowed.high else allowed
            raise ArgumentError(f"`{name}` must be {needed}, but got {value:g}.")
    return array


def is_named_tree(value: Any) -> bool:
    """Whether this is a container of settings, such as a dict, and no list of numbers."""
    if type(value) in (list, tuple):
        return len({np.shape(x) for x in value if hasattr(x, "shape") or np.isscalar(x)}) > 1
    return value is not None and not jax.tree_util.all_leaves([value])


def tree_setting(value: T, name: str, allowed: Range = ANY) -> T:
    """A tree of settings of any shapes. NaN in an xarray field is a masked cell."""

    def checked(path: Any, leaf: Any) -> Any:
        leaf = leaf.fillna(1.0) if hasattr(leaf, "dims") else leaf
        array = to_float(leaf, name + jax.tree_util.keystr(path))
        return setting(array, name + jax.tree_util.keystr(path), allowed, ndim=(array.ndim,))

    def is_numbers(node: Any) -> bool:
        return type(node) in (list, tuple) and not is_named_tree(node)

    return jax.tree_util.tree_map_with_path(checked, value, is_leaf=is_numbers)


def optional(value: Any, name: str, allowed: Range = ANY) -> Float[Array, ""] | None:
    """A scalar setting that may be switched off with None."""
    return None if value is None else setting(value, name, allowed)


def size(value: Any, name: str, *, minimum: int = 1) -> int:
    """A whole number that fixes an array's shape or a loop's length."""
    if is_traced(value):
        raise ArgumentError(f"`{name}` is a size, so it cannot be traced by jit, vmap or grad.")
    number = value.item() if getattr(value, "shape", None) == () else value
    whole = isinstance(number, numbers.Real) and float(number).is_integer()
    if isinstance(number, bool) or not whole or number < minimum:
        raise ArgumentError(
            f"`{name}` must be a whole number of at least {minimum}, but got {value!r}."
        )
    return int(number)


def instance(value: T, name: str, kind: Any, example: str) -> T:
    """`value` itself, if it is an instance of `kind`."""
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else repr(value)[:60]
        raise ArgumentError(f"`{name}` must be an object such as {example}, but got {given}.")
    return value


def random_key(key: Any, user: str) -> PRNGKeyArray:
    """One typed PRNG key, from a typed or a raw one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key))
    given = repr(key) if shape is None else f"an array of shape {shape}"
    raise ArgumentError(
        f"{user} draws random numbers, so `key` must be one key such as jax.random.key(0), "
        f"but got {given}."
    )


def to_texts(labels: np.ndarray) -> np.ndarray:
    """netCDF's characters come as bytes, which NumPy would take for ASCII."""
    if labels.dtype.kind == "S":
        return np.char.decode(labels, errors="backslashreplace")
    return labels.astype(str)
