"""NumPy's .npy and .npz files, and the folders of them that Kilosort and phy write."""

import csv
import re
from pathlib import Path

import numpy as np

from .recording import Found, group_by_neuron, select
from .variables import choose, numbers, of_array, of_cells, require_few_spikes


def read_npy(path: Path, name: str | None, layout: str | None) -> Found:
    array = _load(path)
    if array.dtype.kind in "iu" and path.with_name("params.py").exists():
        raise ValueError("its times are in samples: give the Kilosort folder instead")
    return select(of_array(array, layout), name)


def read_npz(path: Path, name: str | None, layout: str | None) -> Found:
    """`FILE:*` takes every array as one train."""
    with np.load(path, allow_pickle=False) as archive:
        require_few_spikes(sum(member.file_size for member in archive.zip.infolist()) / 8)
        if "[Content_Types].xml" in archive:
            raise ValueError("it is a spreadsheet or a document: save the table as CSV")
        if name == "*":
            return of_cells([archive[key] for key in archive])._replace(labels=list(archive))
        return of_array(archive[choose(archive, name)], layout)


def read_phy(folder: Path, name: str | None, _layout: str | None) -> Found:
    """Every cluster, or with `FOLDER:good` those of one group."""
    if not (folder / "spike_times.npy").exists():
        raise ValueError("it is a folder, and not Kilosort's or phy's: spike_times.npy is missing")
    curated = folder / "spike_clusters.npy"
    ids = _load(curated if curated.exists() else folder / "spike_templates.npy").ravel()
    # params.py is code, so it is searched and not run.
    parameters = (folder / "params.py").read_text(errors="replace")
    rate = re.search(r"^\s*sample_rate\s*=\s*(?:np\.\w+\()?([\d.eE+]+)", parameters, re.MULTILINE)
    if rate is None or not float(rate[1]) > 0:
        raise ValueError("its params.py gives no sample_rate")
    times = numbers(_load(folder / "spike_times.npy")).ravel() / float(rate[1])
    found = group_by_neuron(times, ids)._replace(unit="s")
    if name in ("good", "mua", "noise", "unsorted"):
        groups = _groups(folder)
        chosen = [x for x in found.labels or () if groups.get(x, "unsorted") == name]
        if not chosen:
            raise ValueError(f"no cluster of it is in the group {name}")
        name = ",".join(chosen)
    return select(found, name)


def _groups(folder: Path) -> dict[str, str]:
    """A curator's labels, or else Kilosort's own."""
    for name in ("cluster_group.tsv", "cluster_KSLabel.tsv"):
        if (folder / name).exists():
            rows = csv.reader((folder / name).read_text().splitlines(), delimiter="\t")
            return {row[0]: row[1].strip() for row in rows if len(row) > 1}
    return {}


def _load(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise ValueError(f"{path.name} is cut off or damaged ({error})") from error
        raise ValueError("it holds a pickle, which could run code: save plain arrays") from error
    require_few_spikes(array.size)
    return array
