"""Reads the folders that the spike sorters Kilosort and phy write.

There a neuron is a *cluster*, and its *group* is a verdict on its quality, such as good or noise.
"""

import ast
import csv
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..context import ReadContext, listed, option_hint
from ..grouping import Ids, group_by_neuron, label_of
from ..heuristics import is_whole
from ..raw import STEPS, RawTrains, select_trains
from .arrays import as_numbers
from .numpy import load_npy

_Row = dict[str, str]  # of a table of clusters, by heading

_GROUPS = ("good", "mua", "noise", "unsorted")
_ID_FILES = ("spike_clusters.npy", "spikes.clusters.npy", "spike_templates.npy")
# In order of trust: phy writes the first and reads the second. The third is its export of them.
_TABLES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_KSLabel.tsv")


def is_phy(folder: Path) -> bool:
    return (folder / "spike_times.npy").exists() or (folder / "spikes.clusters.npy").exists()


def read_phy(folder: Path, context: ReadContext) -> RawTrains:
    """Reads every cluster. `FOLDER:good` picks those of one group, and `FOLDER:3,7` some by id."""
    id_file = next((name for name in _ID_FILES if (folder / name).exists()), _ID_FILES[0])
    context.note(f"it is a folder of Kilosort or phy: one train for each id in {id_file}")
    times, unit = _read_times(folder, context)
    ids = Ids.from_values(load_npy(folder / id_file).ravel())
    raw = group_by_neuron(times, ids)._replace(unit=unit)

    stated_groups = _read_groups(folder, context)
    groups = {label: stated_groups.get(label) or "unsorted" for label in ids.labels}
    if context.name in (*_GROUPS, *groups.values()):
        chosen = [label for label, group in groups.items() if group == context.name]
        if not chosen:
            raise ValueError(f"no cluster of it is in the group {context.name}")
        return select_trains(raw, ",".join(chosen))
    noise = [label for label, group in groups.items() if group == "noise"]
    if context.name is None and noise:
        context.warn(f"the clusters {listed(noise, 10)} are noise: FOLDER:good leaves them out")
    return select_trains(raw, context.name)


def _read_times(folder: Path, context: ReadContext) -> tuple[Float[np.ndarray, " spikes"], str]:
    """Returns the times of all spikes, and their unit."""
    if not (folder / "spike_times.npy").exists():  # phy's ALF form has seconds
        return as_numbers(load_npy(folder / "spikes.times.npy")).ravel(), "s"
    samples = as_numbers(load_npy(folder / "spike_times.npy")).ravel()
    if not is_whole(samples):
        raise ValueError(
            "its spike_times.npy is not in whole samples, as phy has it. If it is in another unit, "
            f"give {option_hint('time', 'spike_times')} and --unit"
        )
    if context.time_step is not None:
        return samples, STEPS
    rate = _read_sample_rate(folder / "params.py")
    context.note(f"its times are samples at {rate:g} Hz, by params.py")
    return samples / rate, "s"


def _read_sample_rate(path: Path) -> float:
    """Finds the last line of params.py that sets `sample_rate`, in Hz.

    The file is code, so it is not run. With a Windows path in it, it may not even parse.
    """
    text = path.read_text("utf-8-sig", errors="replace") if path.exists() else ""
    assignments = re.findall(r"^\s*sample_rate\s*([-+*/]?=)\s*(.*)", text, re.MULTILINE)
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
    tables = {name: _read_rows(folder / name) for name in _TABLES if (folder / name).exists()}
    for heading, whose in (("group", "a curator's"), ("KSLabel", "Kilosort's")):
        by_table = {name: _groups_under(heading, rows) for name, rows in tables.items()}
        filled = [name for name, groups in by_table.items() if groups]
        if not filled:
            continue
        trusted, *others = filled
        groups = by_table[trusted]
        context.note(f"its groups are {whose}, from {trusted}")
        for other in others:
            stated = by_table[other].items()
            if any(groups.get(cluster, "unsorted") != group for cluster, group in stated):
                context.warn(f"{other} and {trusted} disagree on the groups, and {trusted} counts")
        return groups
    return {}


def _read_rows(path: Path) -> list[_Row]:
    lines = path.read_text("utf-8-sig", errors="replace").splitlines()
    separator = "\t" if lines and "\t" in lines[0] else ","
    return list(csv.DictReader(lines, delimiter=separator, restval=""))


def _groups_under(heading: str, rows: list[_Row]) -> dict[str, str]:
    """The group of each cluster that has one in the column with this heading."""
    filled = (row for row in rows if row.get(heading, "").strip() not in ("", "nan"))
    return {_cluster_of(row): row[heading].strip() for row in filled}


def _cluster_of(row: _Row) -> str:
    first_cell = next(iter(row.values()))
    return label_of(row.get("cluster_id", row.get("id", first_cell)))
