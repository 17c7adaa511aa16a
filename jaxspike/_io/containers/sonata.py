"""Reads SONATA's spike files, which have `timestamps` beside `node_ids` for each population."""

import h5py

from ..context import ReadContext
from ..grouping import Ids, group_by_neuron
from ..raw import RawTrains, select_trains
from .arrays import as_numbers
from .hdf5_datasets import unit_of, values_of
from .variables import choose_name


def populations_of(file: h5py.File) -> dict[str, h5py.Group]:
    """The populations by name, which are none if the file is not SONATA.

    A file from before the format had populations gives one, whose name is empty.
    """
    spikes = file.get("spikes")
    if not isinstance(spikes, h5py.Group):
        return {}
    if "gids" in spikes and "timestamps" in spikes:
        return {"": spikes}
    return {
        name: group
        for name, group in spikes.items()
        if isinstance(group, h5py.Group) and "node_ids" in group
    }


def read_sonata(populations: dict[str, h5py.Group], context: ReadContext) -> RawTrains:
    """Reads one population. `FILE:NAME` picks it, or picks nodes in a file without populations."""
    name = "" if "" in populations else choose_name(populations, context.name)
    group = populations[name]
    context.note(f"it is a SONATA spike file: one train for each node of {name or 'it'} that fires")
    ids = Ids.from_values(values_of(group["node_ids" if name else "gids"]))
    raw = group_by_neuron(as_numbers(values_of(group["timestamps"])), ids)
    raw = raw._replace(unit=unit_of(group["timestamps"]), usual_unit="ms")
    return raw if name else select_trains(raw, context.name)
