import h5py
import numpy as np
import pytest
import scipy.io
from helpers import assert_trains

import jaxspike as js

TRAINS = [[1.5, 1200.0], [], [2.25, 7.0, 30.5]]


def cells():
    array = np.empty(3, object)
    array[:] = [np.array(train) for train in TRAINS]
    return array


def save_v73(path, variables):
    """As MATLAB does: transposed arrays, references for cells, the shape for an empty array."""

    def store(group, name, value):
        if isinstance(value, dict):
            for field, item in value.items():
                store(group.require_group(name), field, item)
        elif value.dtype == object:
            items = [store(group.file, f"#refs#/{name}{i}", x).ref for i, x in enumerate(value)]
            group.create_dataset(name, data=[items], dtype=h5py.ref_dtype)
        else:
            group[name] = np.atleast_2d(value).T if value.size else np.zeros(2, np.uint64)
            if not value.size:
                group[name].attrs["MATLAB_empty"] = 1
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73], ids=["v5", "v7.3"])
def test_matlab(save, tmp_path):
    path, events = tmp_path / "pair.mat", np.array([[1.5, 4], [2.25, 9], [7.5, 4]])
    save(path, {"units": cells(), "events": events, "cell": {"times": np.array([3.0, 1.0])}})
    assert_trains(js.read_spikes(f"{path}:units", "ms"), TRAINS, 0)
    assert_trains(js.read_spikes(f"{path}:cell.times", "s"), [[1000, 3000]], 0)
    assert js.read_spikes(f"{path}:events", "ms").labels == ["4", "9"]
    for source in (path, f"{path}:other"):
        with pytest.raises(ValueError, match=r"FILE:NAME with one of cell\.times, events, units"):
            js.read_spikes(source, "ms")
    path.write_bytes(path.read_bytes()[:-90])
    with pytest.raises(ValueError, match=r"cannot read .*pair\.mat"):
        js.read_spikes(f"{path}:cell.times", "ms")


@pytest.mark.parametrize(
    ("source", "unit", "trains", "spikes", "first", "last"),
    [
        ("weyand/2001JU030S_SPK.csv", None, 8, 2306, 53.0, 22757.2),
        ("synapticonn/all_unit.mat", "s", 16, 35112, 701.48, 998176.0),
        ("pyspike/PySpike_testdata.txt", "ms", 40, 634, 59.955, 3999.7),
        ("nitime/grasshopper_spike_times1.txt", "us", 1, 929, 6.7, 9999.3),
    ],
)
def test_real_files(shared, source, unit, trains, spikes, first, last):
    recording = js.read_spikes(shared / "data" / source, unit)
    times = np.concatenate(recording)
    assert (len(recording), len(times)) == (trains, spikes)
    assert (times.min(), times.max()) == pytest.approx((first, last), abs=1e-3)


@pytest.mark.parametrize(
    ("pair", "counts"),
    [(214, [14675, 5706]), (105, [39170, 4789]), (204, [10999, 4838]), (207, [7119, 3779])],
)
def test_real_pairs(shared, pair, counts):
    file = next((shared / "data" / "retina_lgn").glob(f"*_{pair}_*"))
    assert [len(js.read_spikes(f"{file}:{x}", "s")[0]) for x in ("retina", "lgn")] == counts
