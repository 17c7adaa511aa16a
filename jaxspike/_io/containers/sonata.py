"""SONATA's spike files: `timestamps` beside `node_ids`, for each population."""

import h5py

from ..grouping import Ids, group_by_neuron
from ..reading import Found, Reading, select
from .arrays import numbers
from .datasets import unit_of, values_of
from .variables import choose


def populations_of(file: h5py.File) -> dict[str, h5py.Group]:
    """Before the format had populations, there was one without a name."""
    spikes = file.get("spikes")
    if not isinstance(spikes, h5py.Group):
        return {}
    if "gids" in spikes and "timestamps" in spikes:
        return {"": spikes}
    return {key: x for key, x in spikes.items() if isinstance(x, h5py.Group) and "node_ids" in x}


def read_sonata(populations: dict[str, h5py.Group], reading: Reading) -> Found:
    name = "" if "" in populations else choose(populations, reading.name)
    group = populations[name]
    reading.note(f"it is a SONATA spike file: one train for each node of {name or 'it'} that fires")
    ids = Ids.of(values_of(group["node_ids" if name else "gids"]))
    found = group_by_neuron(numbers(values_of(group["timestamps"])), ids)
    found = found._replace(unit=unit_of(group["timestamps"]), usual_unit="ms")
    return found if name else select(found, reading.name)
