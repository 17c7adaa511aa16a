"""Converts times to ms, and rates to Hz. Every argument that is a time passes through here.

A plain number is in ms or Hz already. Anything that carries a unit is rescaled: a timedelta, a
pynapple series, or an array of quantities, Neo, pint, unyt, xarray, astropy or Brian.
"""

import datetime
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .checks import (
    AnyArray,
    Domain,
    Unchecked,
    as_floats,
    is_traced,
    parameter,
    require_number,
    require_positive,
)
from .foreign import comes_from
from .units import MILLISECONDS, unit_named

RASTER_ADVICE = "For each row of a binned raster, pass bin_ms * np.arange(len(row)).repeat(row)"

_PLAIN_NUMBERS = {float, int, np.float64, np.float32, np.int64}
_HERTZ = {"Hz": 1.0, "hertz": 1.0, "s^-1": 1.0, "kHz": 1e3, "kilohertz": 1e3}

_MaybeTraced = TypeVar("_MaybeTraced")


def milliseconds(value: object, name: str) -> Unchecked:
    """The value in ms, if it carries a unit. Otherwise it stays as it is, and is not checked."""
    return _convert_nested(value, lambda item: _in_milliseconds(item, name))


def hertz(value: object, name: str) -> Unchecked:
    """The value in Hz, if it carries a unit. Otherwise it stays as it is, and is not checked."""
    return _convert_nested(
        value, lambda item: _rescaled(item, "Hz", name) if has_unit(item) else item
    )


def time_parameter(value: object, name: str, domain: Domain = "positive") -> Float[Array, "..."]:
    """A checked JAX array in ms, for a parameter such as a delay or a time constant."""
    return parameter(milliseconds(value, name), name, domain)


def positive_time(value: _MaybeTraced, name: str) -> float | _MaybeTraced:
    """One positive time in ms, as a Python float. A traced value is returned unchecked."""
    time = milliseconds(value, name)
    return time if is_traced(time) else require_positive(time, name)


def positive_rate(value: object, name: str) -> float:
    """One positive rate in Hz, as a Python float."""
    return require_positive(hertz(value, name), name)


def finite_time(value: _MaybeTraced, name: str) -> float | _MaybeTraced:
    """One finite time in ms, as a Python float. Of a traced value only the shape is checked."""
    time = milliseconds(value, name)
    if np.ndim(time):
        raise ValueError(f"{name} must be one finite time, but has shape {np.shape(time)}")
    return time if is_traced(time) else require_number(time, name)


def time_limit(value: _MaybeTraced, name: str) -> float | _MaybeTraced:
    """A time in ms from which spikes do not count, or `inf`. A traced value is not checked."""
    time = milliseconds(value, name)
    if not (is_traced(time) or (as_floats(time, name) > -np.inf).all()):
        raise ValueError(f"{name} must be a time in ms or inf, but got {time}")
    return time


def spike_times(
    value: object, name: str
) -> tuple[Float[AnyArray, "*shape"], Bool[np.ndarray, "*shape"] | None]:
    """Spike times as floats in ms, and which of them were masked, if it is a masked array.

    A masked value is no spike, so it becomes `inf`, like padding.
    """
    times = milliseconds(value, name)
    if getattr(times, "dtype", None) == np.bool_:
        raise ValueError(f"{name} holds booleans, not spike times. {RASTER_ADVICE}")
    if not isinstance(times, np.ma.MaskedArray):
        return as_floats(times, name), None
    return np.where(times.mask, np.inf, as_floats(times.data, name)), np.ma.getmaskarray(times)


def has_unit(value: object) -> bool:
    return _unit_of(value) is not None


def _convert_nested(value: Unchecked, convert: Callable[[Unchecked], Unchecked]) -> Unchecked:
    """Applies `convert` to a value, or to each item of nested lists.

    The lists cannot become an array first, because NumPy would strip their items' units and masks.
    """
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = value.tolist()
    is_sequence = isinstance(value, Sequence) or type(value).__name__ == "SpikeTrainList"
    if not is_sequence or isinstance(value, str | bytes):
        return convert(value)
    if set(map(type, value)) <= _PLAIN_NUMBERS:  # spares a long list one call for each number
        return value
    items = [_convert_nested(item, convert) for item in value]
    is_masked = any(map(np.ma.isMaskedArray, items)) and len(set(map(np.shape, items))) == 1
    return np.ma.stack(items) if is_masked else items


def _in_milliseconds(value: Unchecked, name: str) -> Unchecked:
    """Converts one number or one array, by the rule of the library that it comes from."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if isinstance(value, datetime.date) or kind == "M":  # datetime64
        raise ValueError(f"{name} holds dates: subtract the time at which the recording starts")
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(milliseconds=1)
    if kind == "m":  # timedelta64
        return _from_timedeltas(value if np.ma.isMaskedArray(value) else np.asarray(value), name)
    if np.ma.isMaskedArray(value) and has_unit(value.data):
        return np.ma.array(_in_milliseconds(value.data, name), mask=value.mask)
    if comes_from(value, "pynapple"):
        return _from_pynapple(value, name)
    return _rescaled(value, "ms", name) if has_unit(value) else value


def _from_timedeltas(timedeltas: np.ndarray, name: str) -> Float[np.ndarray, "..."] | float:
    unit, _ = np.datetime_data(timedeltas.dtype)
    if unit in ("generic", "Y", "M"):  # no unit, years or months
        raise ValueError(f"{name} is a {timedeltas.dtype}, whose length in ms is not defined")
    return timedeltas / np.timedelta64(1, "ms")


def _from_pynapple(series: Unchecked, name: str) -> Float[np.ndarray, " spikes"]:
    """The timestamps of a series in ms. In pynapple they are always in seconds."""
    kind = type(series).__name__
    if kind == "TsIndex":
        return 1000 * np.asarray(series, float)
    if not hasattr(type(series), "t"):
        raise ValueError(f"{name} is a pynapple {kind}, not spike times: pass a Ts for each train")
    if kind != "Ts":
        raise ValueError(
            f"{name} is a pynapple {kind}, which holds values beside its times. If they are "
            "neuron ids, pass to_tsgroup(). If the times are one train, pass nap.Ts(series.t)"
        )
    return 1000 * np.asarray(series.t, float)


def _unit_of(value: object) -> Unchecked:
    """The value's unit, under the attribute that its library uses; None if it has none."""
    if comes_from(value, "pandas"):  # a column named "unit" would be an attribute too
        return None
    if comes_from(value, "brian2"):
        return getattr(value, "dim", None)
    return getattr(value, "units", getattr(value, "unit", None))


def _rescaled(
    value: object, wanted: Literal["ms", "Hz"], name: str
) -> Float[np.ndarray, "..."] | float:
    """A value that has a unit, as plain numbers in the `wanted` one."""
    unit = _unit_of(value)
    # A unit of quantities or Neo converts itself. Any other is looked up by its name.
    converts_itself = hasattr(unit, "rescale")
    text = str(getattr(unit, "dimensionality", unit) if converts_itself else unit)
    try:
        if converts_itself:
            scale = float(unit.rescale(wanted).magnitude)
        elif wanted == "ms":
            scale = MILLISECONDS[unit_named(text) or text]
        else:
            scale = _HERTZ[text]
    except (ValueError, KeyError):
        message = f"{name} has the unit {text}, which cannot be converted: give it in {wanted}"
        raise ValueError(message) from None
    return (scale * np.asarray(getattr(value, "magnitude", value), float))[()]
