"""How a network is stored in a model file: as a JSON description, and arrays that it names.

Each part of a network is a dataclass. It is stored as the name of its class and its fields, and is
loaded by calling that class with the fields as keywords. A layer begins like this:

    {"type": "Layer", "weights": "network.layers.0.weights", "psp": {"type": "Alpha", ...}, ...}

**A new kernel needs no code here.** It is saved and loaded if:

1. It is listed in `jaxspike.kernels.__all__`.
2. Its `__init__` takes each of its fields as a keyword of the same name, and given those values
   builds an equal kernel. Fields that begin with an underscore are not stored.
3. Each field is an array, a float, a string, None, a kernel, or a tuple of these. A tuple comes
   back as a list, and an int or a bool as an array without axes.
4. No field is called `word`, or anything in `_NOT_FIELDS`.

The names of the class and its fields then belong to the file format, and a field that is added
later needs a default. `tests/test_model.py` saves and loads every kernel.
"""

import dataclasses
from typing import Any

import numpy as np

from .. import kernels
from .._common.types import Json
from .._model.checked_network import checked_network
from .._model.connectivity import Connectivity
from .._model.layer import Layer, recognise_lif
from .._model.network import Network
from .._model.readout import Readout
from .._model.synapses import DefaultPSP, Synapses
from ..kernels._derived import Derived
from ..terms import Shunting
from .archive import NamedArrays

_Description = Json | list[object] | str | float | None  # any JSON value

# The only classes that a file can name. `Custom` holds a Python function, which cannot be stored.
_CLASSES: dict[str, type] = {
    cls.__name__: cls for cls in (Network, Layer, Synapses, Readout, Shunting, DefaultPSP, Derived)
}
_CLASSES |= {name: getattr(kernels, name) for name in kernels.__all__ if name != "Custom"}
_CLASSES |= {x.__name__: x for x in Connectivity.__subclasses__()}

_NOT_FIELDS = {"type", "tied", "memory_is_default"}  # the last two are of version 2


def describe_network(network: Network, name: str) -> tuple[_Description, NamedArrays]:
    """Returns the description and the arrays, whose names are their paths under `name`."""
    arrays: NamedArrays = {}
    return _describe(checked_network(network), name, arrays), arrays


def build_network(description: _Description, arrays: NamedArrays, version: int) -> Network:
    """The inverse of `describe_network`. The constructors check the values, as they always do."""
    network = _build(description, arrays, version)
    if not isinstance(network, Network):
        raise ValueError("it is damaged: it describes no network")
    return network


def _describe(part: object, path: str, arrays: NamedArrays) -> _Description:
    """Describes a part of a network, and adds its arrays to `arrays`."""
    if part is None or isinstance(part, float):
        return part
    if isinstance(part, str):  # a plain string would name an array
        return {"word": part}
    if isinstance(part, tuple):
        return [_describe(item, f"{path}.{index}", arrays) for index, item in enumerate(part)]
    if not dataclasses.is_dataclass(part):
        arrays[path] = np.asarray(part)
        return path

    class_name = type(part).__name__
    if _CLASSES.get(class_name) is not type(part):
        raise ValueError(f"{path} is a {class_name}, whose code a model file cannot hold")
    fields = {x.name: getattr(part, x.name) for x in dataclasses.fields(part) if x.name[0] != "_"}
    fields = part._arguments() if isinstance(part, Connectivity) else fields
    described = {name: _describe(x, f"{path}.{name}", arrays) for name, x in fields.items()}
    return {"type": class_name, **described}


def _build(description: object, arrays: NamedArrays, version: int) -> object:
    """Builds the part that `_describe` described."""
    if isinstance(description, str):
        return arrays[description]
    if isinstance(description, list):
        return [_build(item, arrays, version) for item in description]
    if not isinstance(description, dict):
        return description
    if "word" in description:
        return description["word"]

    fields = {
        name: _build(item, arrays, version)
        for name, item in description.items()
        if name not in _NOT_FIELDS
    }
    if version < 3 and description["type"] == "Layer":
        return _earlier_layer(fields, description.get("tied"))
    return _CLASSES[description["type"]](**fields)


def _earlier_layer(fields: dict[str, Any], derived: list[str] | None) -> Layer:
    """A layer of version 1 or 2, which stored copies for derived kernels. Only 2 said which."""
    unbiased: dict[str, Any] = fields | {"bias": None}
    plain = Layer(**unbiased)
    if fields.get("bias") is not None and plain._is_lif and not plain._has_state_form:
        # Such a bias was constant, as it still is with this kernel of the same response.
        fields = fields | {"ahp": kernels.Exponentials(*zip(*plain.ahp._decays()))}
    return recognise_lif(Layer(**fields), derived)
