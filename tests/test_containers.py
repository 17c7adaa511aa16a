"""`read_spikes`, on binary files and on the objects of Neo and pynapple."""

import sys

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import assert_trains

import jaxspike as js

TRAINS = [[1.5, 1200.0], [], [2.25, 7.0, 30.5]]


def cell_array():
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
    save(path, {"units": cell_array(), "events": events, "cell": {"times": np.array([3.0, 1.0])}})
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
        ("nwb/A8604-211122.nwb", None, 3, 21354, 28.133, 1087352.833),
        ("sonata/spikes.h5", None, 273, 4322, 566.942, 2989.119),
        ("weyand/2001JU030S_SPK.csv:1,2,3,4,5,6,7", None, 7, 1350, 53.0, None),
        ("synapticonn/all_unit.mat", "s", 16, 35112, 701.48, 998176.0),
        (
            "cellexplorer/mouse5.cell_metrics.cellinfo.mat:cell_metrics.spikes",
            "s",
            1,
            70065,
            None,
            None,
        ),
        ("bmtk/stim_12_pulses.nwb:processing/trial_0/spike_train", None, 5, 60, None, None),
        ("pyspike/PySpike_testdata.txt", "ms", 40, 634, 59.955, 3999.7),
        ("nitime/grasshopper_spike_times1.txt", "us", 1, 929, 6.7, 9999.3),
    ],
)
def test_real_files(shared, source, unit, trains, spikes, first, last):
    recording = js.read_spikes(shared / "data" / source, unit)
    times = np.concatenate(recording)
    assert (len(recording), len(times)) == (trains, spikes)
    assert (times.min(), times.max()) == pytest.approx(
        (first or times.min(), last or times.max()), abs=1e-3
    )


@pytest.mark.parametrize(
    ("pair", "counts"),
    [(214, [14675, 5706]), (105, [39170, 4789]), (204, [10999, 4838]), (207, [7119, 3779])],
)
def test_real_pairs(shared, pair, counts):
    file = next((shared / "data" / "retina_lgn").glob(f"*_{pair}_*"))
    assert [len(js.read_spikes(f"{file}:{x}", "s")[0]) for x in ("retina", "lgn")] == counts


def test_a_real_file_of_metrics_lists_its_choices(shared):
    with pytest.raises(ValueError, match=r"one of cell_metrics\.spikes\.times"):
        js.read_spikes(shared / "data/cellexplorer/*.mat", "s")


def test_numpy(tmp_path):
    np.save(tmp_path / "padded.npy", [[1.5, 1200.0, np.nan], [np.nan] * 3, [2.25, 7.0, 30.5]])
    assert_trains(js.read_spikes(tmp_path / "padded.npy", "ms"), TRAINS, 0)
    np.savez(tmp_path / "cells.npz", **dict(zip("abc", TRAINS)))
    assert_trains(js.read_spikes(f"{tmp_path}/cells.npz:*", "ms"), TRAINS, 0)
    assert_trains(js.read_spikes(f"{tmp_path}/cells.npz:c", "ms"), TRAINS[2:], 0)
    with pytest.raises(ValueError, match="one of a, b, c"):
        js.read_spikes(tmp_path / "cells.npz", "ms")


class Trap:
    """Fails the test if it is unpickled."""

    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize("name", ["trap.npy", "trap.npz"])
def test_nothing_is_unpickled(tmp_path, name):
    (np.save if name.endswith("npy") else np.savez)(tmp_path / name, np.array([Trap()]))
    with pytest.raises(ValueError, match="pickle"):
        js.read_spikes(tmp_path / name, "ms")


def test_nwb(tmp_path):
    with h5py.File(tmp_path / "session.nwb", "w") as file:
        file["units/spike_times"] = np.concatenate(TRAINS) / 1000
        file["units/spike_times_index"], file["units/id"] = np.uint8([2, 2, 5]), [7, 3, 40]
    recording = js.read_spikes(tmp_path / "session.nwb")
    assert_trains(recording, TRAINS, 1e-9)
    assert recording.labels == ["7", "3", "40"]
    assert js.read_spikes(f"{tmp_path}/session.nwb:40,7").labels == ["40", "7"]


def test_sonata(tmp_path):
    with h5py.File(tmp_path / "spikes.h5", "w") as file:
        for name in ("v1", "lgn"):
            file[f"spikes/{name}/timestamps"] = [1.0, 2.0, 3.0]
            file[f"spikes/{name}/node_ids"] = np.uint64([10, 2, 10])
        file["spikes/lgn/timestamps"].attrs["units"] = "s"
    assert_trains(js.read_spikes(f"{tmp_path}/spikes.h5:v1"), [[2], [1, 3]], 0)
    assert_trains(js.read_spikes(f"{tmp_path}/spikes.h5:lgn"), [[2000], [1000, 3000]], 0)
    with pytest.raises(ValueError, match="one of lgn, v1"):
        js.read_spikes(tmp_path / "spikes.h5")


def test_kilosort(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.uint64([[30], [45], [2**33 * 3]]))
    np.save(tmp_path / "spike_clusters.npy", np.int32([5, 0, 5]))
    (tmp_path / "params.py").write_text("raise SystemExit\nsample_rate = 30000.\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tnoise\n5\tgood\n")
    assert_trains(js.read_spikes(tmp_path), [[1.5], [1, 2**33 / 10]], 1e-6)
    assert js.read_spikes(f"{tmp_path}:good").labels == ["5"]
    with pytest.raises(ValueError, match="in samples"):
        js.read_spikes(tmp_path / "spike_times.npy", "ms")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "windows-1252"])
def test_a_phy_folder_as_windows_saves_it(encoding, tmp_path):
    np.save(tmp_path / "spike_times.npy", np.uint64([30, 45]))
    np.save(tmp_path / "spike_clusters.npy", np.int32([5, 0]))
    params = "dat_path = 'Zürich.dat'\nsample_rate = 30000.\n"
    groups = "cluster_id\tgroup\tnote\n0\tnoise\t5 µV\n5\tgood\t\n"
    for name, text in {"params.py": params, "cluster_info.tsv": groups}.items():
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
    (tmp_path / "cluster_group.tsv").write_text("\n", encoding)
    good = js.read_spikes(f"{tmp_path}:good")
    assert good.labels == ["5"]
    assert_trains(good, [[1.0]], 1e-9)


def test_a_dataset_past_the_limit_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("times", (10**11,), float, chunks=(1000,))
    with pytest.raises(ValueError, match="over the limit"):
        js.read_spikes(tmp_path / "huge.h5", "ms")


def test_neo_and_pynapple_keep_their_units():
    neo, pynapple = pytest.importorskip("neo"), pytest.importorskip("pynapple")
    seconds = [np.divide(train, 1000) for train in TRAINS[::2]]
    neo_trains = [
        neo.SpikeTrain(x, units="s", t_stop=2, name=name) for x, name in zip(seconds, "47")
    ]
    group = pynapple.TsGroup({4: pynapple.Ts(seconds[0]), 7: pynapple.Ts(seconds[1])})
    for source in (neo_trains, group, js.to_neo(js.read_spikes(group))):
        assert js.read_spikes(source).labels == ["4", "7"]
        assert_trains(js.read_spikes(source), TRAINS[::2], 1e-9)
        assert_trains(js.Spikes.from_trains(source).to_trains(), TRAINS[::2], 1e-4)


def test_neo_trains_say_when_they_were_observed():
    neo = pytest.importorskip("neo")
    trains = [neo.SpikeTrain(x, units="s", t_start=1, t_stop=3) for x in ([1.5], [], [3.0])]
    recording = js.read_spikes(trains)
    np.testing.assert_allclose(recording.observed, [[[1000, 3000]]] * 3)
    assert recording.observed[2][0, 1] > 3000  # or its last spike would be unobserved
    for train in js.to_neo(recording):
        assert [train.t_start.item(), train.t_stop.item()] == pytest.approx([1000, 3000])


@pytest.mark.filterwarnings("ignore:Some epochs", "ignore:divide by zero")
def test_a_saved_pynapple_group_keeps_its_silent_units_and_its_intervals(tmp_path):
    nap = pytest.importorskip("pynapple")
    units = {3: nap.Ts(np.array([1.0, 2.0])), 5: nap.Ts(np.array([])), 9: nap.Ts(np.array([1.5]))}
    nap.TsGroup(units, time_support=nap.IntervalSet([0, 1.4], [1.2, 3])).save(tmp_path / "a.npz")
    recording = js.read_spikes(tmp_path / "a.npz")
    assert recording.labels == ["3", "5", "9"]
    assert_trains(recording, [[1000, 2000], [], [1500]], 0)
    np.testing.assert_allclose(recording.observed, [[[0, 1200], [1400, 3000]]] * 3)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(ImportError, match="pip install neo"):
        js.to_neo(TRAINS)
