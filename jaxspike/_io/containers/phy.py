"""The folders that Kilosort and phy write."""

import ast
import csv
import re
from pathlib import Path

from ..grouping import Ids, group_by_neuron, label_of
from ..impostors import is_whole
from ..reading import STEPS, Found, Reading, listed, option, select
from .arrays import numbers
from .numpy import load

_GROUPS = ("good", "mua", "noise", "unsorted")
# In order of trust: phy writes the first and reads the second. The third is its export of them.
_TABLES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_KSLabel.tsv")


def is_phy(folder: Path) -> bool:
    return (folder / "spike_times.npy").exists() or (folder / "spikes.clusters.npy").exists()


def read_phy(folder: Path, reading: Reading) -> Found:
    """Every cluster, or with `FOLDER:good` those of one group."""
    names = ("spike_clusters.npy", "spikes.clusters.npy", "spike_templates.npy")
    ids = next((folder / x for x in names if (folder / x).exists()), folder / names[0])
    reading.note(f"it is a folder of Kilosort or phy: one train for each id in {ids.name}")
    times = _times(folder, reading)
    found = group_by_neuron(times.trains[0], Ids.of(load(ids).ravel()))._replace(unit=times.unit)
    known = _groups(folder, reading)
    groups = {label: known.get(label) or "unsorted" for label in found.labels or ()}
    if reading.name in (*_GROUPS, *groups.values()):
        chosen = [label for label, group in groups.items() if group == reading.name]
        if not chosen:
            raise ValueError(f"no cluster of it is in the group {reading.name}")
        return select(found, ",".join(chosen))
    if reading.name is None and (noise := [x for x, group in groups.items() if group == "noise"]):
        reading.warn(f"the clusters {listed(noise, 10)} are noise: FOLDER:good leaves them out")
    return select(found, reading.name)


def _times(folder: Path, reading: Reading) -> Found:
    """Of all spikes, as one train."""
    if not (folder / "spike_times.npy").exists():  # phy's ALF form has seconds
        return Found([numbers(load(folder / "spikes.times.npy")).ravel()], unit="s")
    samples = numbers(load(folder / "spike_times.npy")).ravel()
    if not is_whole(samples):
        raise ValueError(
            "its spike_times.npy is not in whole samples, as phy has it. If it is in another unit, "
            f"give {option('time', 'spike_times')} and --unit"
        )
    if reading.time_step is not None:
        return Found([samples], unit=STEPS)
    rate = _sample_rate(folder / "params.py")
    reading.note(f"its times are samples at {rate:g} Hz, by params.py")
    return Found([samples / rate], unit="s")


def _sample_rate(path: Path) -> float:
    """The file is code, so it is not run. A Windows path in it need not even parse."""
    text = path.read_text("utf-8-sig", errors="replace") if path.exists() else ""
    lines = re.findall(r"^\s*sample_rate\s*([-+*/]?=)\s*(.*)", text, re.MULTILINE)
    advice = f"give the length of a sample as {option('time-step', 'MS')}"
    if not lines:
        raise ValueError(f"it has no params.py that gives a sample_rate: {advice}")
    operator, value = lines[-1]
    plain = re.sub(r"^(?:float|int|(?:np|numpy)\.\w+)\(([^()]*)\)", r"\1", value)
    try:
        rate = float(ast.literal_eval(plain.split(";")[0]))
    except (ValueError, TypeError, SyntaxError):
        rate = 0.0
    if operator != "=" or not 0 < rate < float("inf"):
        raise ValueError(
            f"the sample_rate in its params.py is no plain number, {value!r}: {advice}"
        )
    return rate


def _groups(folder: Path, reading: Reading) -> dict[str, str]:
    """A curator's labels, or else Kilosort's own, which it also writes to cluster_group.tsv."""
    tables = {name: _rows(folder / name) for name in _TABLES if (folder / name).exists()}
    for column, whose in (("group", "a curator's"), ("KSLabel", "Kilosort's")):
        filled = {name: x for name, rows in tables.items() if (x := _labels(rows, column))}
        if filled:
            (name, groups), *others = filled.items()
            reading.note(f"its groups are {whose}, from {name}")
            for other, labels in others:
                if any(groups.get(key, "unsorted") != group for key, group in labels.items()):
                    reading.warn(f"{other} and {name} disagree on the groups, and {name} counts")
            return groups
    return {}


def _rows(path: Path) -> list[dict[str, str]]:
    lines = path.read_text("utf-8-sig", errors="replace").splitlines()
    separator = "\t" if lines and "\t" in lines[0] else ","
    return list(csv.DictReader(lines, delimiter=separator, restval=""))


def _labels(rows: list[dict[str, str]], column: str) -> dict[str, str]:
    labelled = (row for row in rows if row.get(column, "").strip() not in ("", "nan"))
    return {_cluster_of(row): row[column].strip() for row in labelled}


def _cluster_of(row: dict[str, str]) -> str:
    return label_of(row.get("cluster_id", row.get("id", next(iter(row.values())))))
