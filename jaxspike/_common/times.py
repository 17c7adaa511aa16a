"""Turns anything that is a time into ms. Every argument that is a time passes through here."""

import datetime
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from .checks import Domain, as_floats, is_traced, parameter, require_number, require_positive
from .foreign import comes_from
from .units import MILLISECONDS, unit_named

_PLAIN = {float, int, np.float64, np.float32, np.int64}


def milliseconds(value: Any, name: str) -> Any:
    """`value` in ms, if it carries a unit. Plain numbers are in ms, and stay as they are."""
    return _throughout(value, lambda x: _of_time(x, name))


def hertz(value: Any, name: str) -> Any:
    """Likewise, for a rate."""
    return _throughout(value, lambda x: _rescaled(x, "Hz", name) if has_unit(x) else x)


def time_parameter(value: Any, name: str, domain: Domain = "positive") -> Array:
    return parameter(milliseconds(value, name), name, domain)


def positive_time(value: Any, name: str) -> Any:
    """A float, unless it is traced."""
    time = milliseconds(value, name)
    return time if is_traced(time) else require_positive(time, name)


def positive_rate(value: Any, name: str) -> float:
    return require_positive(hertz(value, name), name)


def one_time(value: Any, name: str) -> Any:
    """A finite float. A traced value is checked when it is used."""
    time = milliseconds(value, name)
    if np.ndim(time):
        raise ValueError(f"{name} must be one finite time, but has shape {np.shape(time)}")
    return time if is_traced(time) else require_number(time, name)


def spike_times(value: Any, name: str) -> tuple[Any, Any]:
    """Floats in ms with `inf` for each masked value, which is no spike; and where those are."""
    times = milliseconds(value, name)
    if not np.ma.isMaskedArray(times):
        return as_floats(times, name), False
    return np.where(times.mask, np.inf, as_floats(times.data, name)), np.ma.getmaskarray(times)


def has_unit(value: Any) -> bool:
    return _unit_of(value) is not None


def _throughout(value: Any, convert: Callable[[Any], Any]) -> Any:
    """NumPy would strip the units and masks from the items of a list."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = value.tolist()
    is_sequence = isinstance(value, Sequence) or type(value).__name__ == "SpikeTrainList"
    if not is_sequence or isinstance(value, str | bytes):
        return convert(value)
    if set(map(type, value)) <= _PLAIN:
        return value
    items = [_throughout(item, convert) for item in value]
    is_masked = any(map(np.ma.isMaskedArray, items)) and len(set(map(np.shape, items))) == 1
    return np.ma.stack(items) if is_masked else items


def _of_time(value: Any, name: str) -> Any:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if isinstance(value, datetime.date) or kind == "M":
        raise ValueError(f"{name} holds dates: subtract the time at which the recording starts")
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(milliseconds=1)
    if kind == "m":
        return _of_timedeltas(value if np.ma.isMaskedArray(value) else np.asarray(value), name)
    if np.ma.isMaskedArray(value) and has_unit(value.data):
        return np.ma.array(_of_time(value.data, name), mask=value.mask)
    if comes_from(value, "pynapple"):
        return _of_pynapple(value, name)
    return _rescaled(value, "ms", name) if has_unit(value) else value


def _of_timedeltas(ticks: Any, name: str) -> Any:
    if np.datetime_data(ticks.dtype)[0] in ("generic", "Y", "M"):
        raise ValueError(f"{name} is a {ticks.dtype}, whose length in ms is not defined")
    return ticks / np.timedelta64(1, "ms")


def _of_pynapple(series: Any, name: str) -> Any:
    kind = type(series).__name__
    if kind == "TsIndex":
        return 1000 * np.asarray(series, float)
    if not hasattr(type(series), "t"):
        raise ValueError(f"{name} is a pynapple {kind}, not spike times: pass a Ts for each train")
    if kind != "Ts":
        warnings.warn(
            f"{name} is a pynapple {kind}: its times count as one train, and its values are not "
            "used. If they are neuron ids, pass to_tsgroup()",
            stacklevel=2,
        )
    return 1000 * np.asarray(series.t, float)


def _unit_of(value: Any) -> Any:
    """As quantities, Neo, pint, unyt, xarray, astropy and Brian name it."""
    if comes_from(value, "pandas"):  # whose columns are attributes too
        return None
    if comes_from(value, "brian2"):
        return getattr(value, "dim", None)
    return getattr(value, "units", getattr(value, "unit", None))


def _rescaled(value: Any, wanted: str, name: str) -> Any:
    unit = _unit_of(value)
    text = str(getattr(unit, "dimensionality", unit) if hasattr(unit, "rescale") else unit)
    try:
        if hasattr(unit, "rescale"):
            scale = float(unit.rescale(wanted).magnitude)
        elif wanted == "ms":
            scale = MILLISECONDS[unit_named(text) or text]
        else:
            scale = {"Hz": 1.0, "hertz": 1.0, "s^-1": 1.0, "kHz": 1e3, "kilohertz": 1e3}[text]
    except (ValueError, KeyError):
        message = f"{name} has the unit {text}, which cannot be converted: give it in {wanted}"
        raise ValueError(message) from None
    return (scale * np.asarray(getattr(value, "magnitude", value), float))[()]
