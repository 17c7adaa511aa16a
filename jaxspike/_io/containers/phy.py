"""Reads the folders that the spike sorters Kilosort and phy write.

There a neuron is a *cluster*, and its *group* is a verdict on its quality, such as good or noise.
"""

import ast
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..context import STEPS, RawTrains, ReadContext, listed, option_hint
from ..ids import Ids, label_of
from ..tables.table import is_whole
from ..tables.text import as_utf8
from .variables import Variables, as_numbers

_GROUPS = ("good", "mua", "noise", "unsorted")
_IDS = ("spike_clusters", "spikes.clusters", "spike_templates")
# In order of trust: phy writes the first and reads the second. The third is its export of them.
_TABLES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_KSLabel.tsv")


def read_phy(folder: Path, arrays: Variables, context: ReadContext) -> RawTrains:
    """Reads every cluster. `FOLDER:good` picks those of one group, and `FOLDER:3,7` some by id."""
    if (id_name := next((name for name in _IDS if name in arrays), None)) is None:
        raise ValueError("it has no spike_clusters.npy beside its times")
    context.note(f"it is a folder of Kilosort or phy: one train for each id in {id_name}.npy")
    name, unit = ("spike_times", STEPS) if "spike_times" in arrays else ("spikes.times", "s")
    times = as_numbers(arrays[name].values(name)).ravel()
    if unit == STEPS and not is_whole(times):
        raise ValueError(
            "its spike_times.npy is not in whole samples, as phy has it. If it is in another unit, "
            f"give {option_hint('time', 'spike_times')} and --unit"
        )
    if unit == STEPS and context.time_step is None:
        rate = _read_sample_rate(folder / "params.py")
        context.note(f"its times are samples at {rate:g} Hz, by params.py")
        times, unit = times / rate, "s"
    ids = Ids.from_values(arrays[id_name].values(id_name).ravel())
    raw, stated = RawTrains(ids.split(times), ids.labels, unit), _read_groups(folder, context)
    groups = np.array([stated.get(label, "unsorted") for label in ids.labels], object)
    if context.name in (*_GROUPS, *groups):
        if context.name not in groups:
            raise ValueError(f"no cluster of it is in the group {context.name}")
        return raw.picked(np.flatnonzero(groups == context.name).tolist())
    if context.name is None and (noise := [x for x in ids.labels if stated.get(x) == "noise"]):
        context.warn(f"the clusters {listed(noise, 10)} are noise: FOLDER:good leaves them out")
    return raw.selected(context.name)


def _read_sample_rate(path: Path) -> float:
    """Finds the last line of params.py that sets `sample_rate`, in Hz.

    The file is code, so it is not run. With a Windows path in it, it may not even parse.
    """
    assignments = re.findall(r"^\s*sample_rate\s*([-+*/]?=)\s*(.*)", _text_of(path), re.MULTILINE)
    advice = f"give the length of a sample as {option_hint('time-step', 'MS')}"
    if not assignments:
        raise ValueError(f"it has no params.py that gives a sample_rate: {advice}")
    operator, value = assignments[-1]
    without_cast = re.sub(r"^(?:float|int|(?:np|numpy)\.\w+)\(([^()]*)\)", r"\1", value)
    try:
        rate = float(ast.literal_eval(without_cast.split(";")[0]))
    except (ValueError, TypeError, SyntaxError):
        rate = 0.0
    if operator != "=" or not 0 < rate < float("inf"):
        raise ValueError(
            f"the sample_rate in its params.py is no plain number, {value!r}: {advice}"
        )
    return rate


def _read_groups(folder: Path, context: ReadContext) -> dict[str, str]:
    """The group of each cluster: as a curator set it, or else as Kilosort did.

    Kilosort writes to cluster_group.tsv too, so the heading tells the two apart, not the file.
    """
    tables = {
        name: pd.read_csv(io.StringIO(text), sep=None, engine="python", dtype=str)
        for name in _TABLES
        if (text := _text_of(folder / name)).strip()
    }
    for heading, whose in (("group", "a curator's"), ("KSLabel", "Kilosort's")):
        for name, table in tables.items():
            if heading in table and len(rows := table.dropna(subset=heading)):
                context.note(f"its groups are {whose}, from {name}")
                clusters = rows.get("cluster_id", rows.get("id", rows.iloc[:, 0]))
                return dict(zip(map(label_of, clusters), rows[heading].str.strip()))
    return {}


def _text_of(path: Path) -> str:
    """A file's text, which is empty if there is no file."""
    return bytes(as_utf8(path.read_bytes())).decode() if path.exists() else ""
