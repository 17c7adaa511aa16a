"""Files that are easy to misread: each is read right, or is refused with the option to give."""

import contextlib
import gzip
import os
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from helpers import assert_trains
from test_containers import save_v73

import jaxspike as js
from jaxspike._io import context

pytestmark = pytest.mark.filterwarnings("error")

NEST = "# NEST version: 3.8\n# RecordingBackendASCII version: 2\n"
THREE_TRAINS = {"0": [12.5, 47.75], "1": [30.25], "2": [8.75, 99.5]}
BIG_IDS = {"864691135000000001": [1], "864691135000000002": [2]}
RASTER = np.array([[0, 1, 0, 0, 2, 0, 0, 0], [1, 0, 0, 0, 0, 0, 0, 1]])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(text, name="spikes.csv"):
    with open(name, "w") as file:
        file.write(text)
    return name


def assert_reads_as(source, expected, warning=None, **options):
    """`expected` has each train by its label. The unit is ms unless the options say otherwise."""
    options = options if {"unit", "time_step"} & set(options) else options | {"unit": "ms"}
    with pytest.warns(match=warning) if warning else contextlib.nullcontext():
        recording = js.read_spikes(source, **options)
    assert recording.labels == list(expected)
    assert_trains(recording, expected.values(), 1e-9)


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("channel,unit,time\n1,1,2.5\n2,1,3.5\n", {"1/1": [2.5], "2/1": [3.5]}, None),
        ("cluster,channel,time\n4,1,2.5\n7,1,3.5\n", {"4": [2.5], "7": [3.5]}, "not used: 'chan"),
        ("trial,neuron,time\n1,1,2\n1,1,3\n2,1,900\n", {"1": [2, 3, 900]}, "not used: 'trial'"),
        ("timestamps population node_ids\n1 v1 0\n2 lgn 0\n", {"lgn/0": [2], "v1/0": [1]}, None),
        ("spike_times,unit_ids\n1.5,7\n2.5,2\n", {"2": [2.5], "7": [1.5]}, None),
        ("rate,30000\nsite,V1\ntime,neuron\n1.5,4\n", {"4": [1.5]}, None),
        ("spike_id,time\n1,1.5\n2,2.5\n", {"0": [1.5, 2.5]}, None),
        ("spike_id,channel,time\n1,7,1.5\n2,7,2.5\n", {"7": [1.5, 2.5]}, None),
        ("id,channel,time\n1,7,1.5\n2,7,2.5\n", {"7": [1.5, 2.5]}, "not used: 'id'"),
        ("spike_ids,time\n4,1.5\n4,2.5\n", {"4": [1.5, 2.5]}, None),
        ("cue_time,time,unit\n0.5,1.5,4\n", {"4": [1.5]}, "not used: 'cue_time'"),
        ("channel,id,time\n1,1,2.5\n2,1,3.5\n", {"1/1": [2.5], "2/1": [3.5]}, None),
        ("mouse,neuron,time\na,0,5\nb,0,6\n", {"a/0": [5], "b/0": [6]}, None),
        ("time,unit\n1,864691135000000001\n2,864691135000000002\n", BIG_IDS, None),
        ("neuron,time\ns,1.5\n", {"s": [1.5]}, None),
        ("Unnamed: 0,time\n0,1.5\n1,2.5\n", {"0": [1.5, 2.5]}, None),
        ('"time" "neuron"\n"1" 1.5 4\n"2" 2.5 4\n', {"4": [1.5, 2.5]}, None),
        (",0,1,2\n0,12.5,30.25,8.75\n1,47.75,,99.5\n", THREE_TRAINS, None),
        ("0,1,2\n12.5,30.25,8.75\n47.75,,99.5\n", THREE_TRAINS, None),
        (",0,1\n0,12.5,47.75\n1,30.25,\n2,8.75,99.5\n", THREE_TRAINS, None),
        ("0.0\n1.5\n2.5\n", {"0": [0, 1.5, 2.5]}, None),
        (",0\n0,1.5\n1,2.5\n", {"0": [1.5, 2.5]}, None),
        ("a,b\n1.5,2.5\n3.5,0\n0,0\n", {"a": [1.5, 3.5], "b": [2.5]}, None),
        ("a,b\n1.5,2.5\n3.5,-999\n", {"a": [1.5, 3.5], "b": [2.5]}, None),
        ("a,b\n-2.5,-1.5\n0,3.5\n", {"a": [-2.5, 0], "b": [-1.5, 3.5]}, None),
        ("a,b\n3.5,2.5\n1.5,\n", {"a": [1.5, 3.5], "b": [2.5]}, None),
        ("a,b\n1.5,2.5\n3.5,0\n5.5,0\n", {"a": [1.5, 3.5, 5.5], "b": [2.5]}, None),
        ("a,b\n1.5,2.5\n3.5,-1\n", {"a": [1.5, 3.5], "b": [2.5]}, None),
        ("a,note,b\n1.5,fine,2.5\n3.5,,\n", {"a": [1.5, 3.5], "b": [2.5]}, "not used: 'note'"),
        ("a,who,how\n1,x,y\n3,,\n", {"a": [1, 3]}, "not used: 'who', 'how'"),
        ("My spikes,\n,\n1.5,3\n2.5,3\n", {"3": [1.5, 2.5]}, None),
        ("time; corrected\n1,5\n2,25\n", {"0": [1.5, 2.25]}, None),
        ("time_ms\nNaN\n2.5\n", {"0": [2.5]}, None),
        ("time,remarks\n2.5,odd\n", {"0": [2.5]}, "not used: 'remarks'"),
        ("a,b\n,2.5\n1.5,3.5\n", {"a": [1.5], "b": [2.5, 3.5]}, "among the times of a"),
        ("My spikes\n\n1.5 2.5\n0.5 7.5 8.5\n", {"0": [1.5, 2.5], "1": [0.5, 7.5, 8.5]}, None),
        ("Session 12\nx 1.5\ny 2.5\n", {"x": [1.5], "y": [2.5]}, None),
        ("Made on 2020-01-02 at 10:30\n1.5 3\n2.5 3\n", {"3": [1.5, 2.5]}, None),
        ("left 1.5 2.5\nright 0.5\n", {"left": [1.5, 2.5], "right": [0.5]}, None),
        ("1.5 2.5\n\n0.5 7.5 8.5\n", {"0": [1.5, 2.5], "1": [], "2": [0.5, 7.5, 8.5]}, None),
        ("4 9 4 4\n1.5 2.5 3.5 4.5\n", {"4": [1.5, 3.5, 4.5], "9": [2.5]}, None),
    ],
)
def test_a_table_is_read_right(text, expected, warning):
    assert_reads_as(write(text), expected, warning)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trial,neuron,time\n1,1,9.5\n1,1,30\n2,1,11\n", "--neuron trial,neuron"),
        (NEST + "sender\ttime_ms\tg_ex\n1\t1.0\t0.2\n", "samples of 'g_ex'"),
        ("t,id,x\n0,1,.3\n1,1,.5\n2,1,.2\n3,1,.1\n", "samples of 'x'"),
        ("neuron,time,Vm (mV)\n1,0.5,-70\n", "samples of 'Vm"),
        (NEST + "sender\ttime_step\ttime_offset\n3\t139\t0.037\n", "--time-step"),
        ("time (0.1 ms)\n15\n25\n", "--time-step"),
        ("12.5 ms\n13.5 ms\n", r"have a unit \(ms\)"),
        ("time,neuron\n12.5 ms,1\n", "line 2: '12.5 ms' has a unit"),
        ("12.5ms\n13.5ms\n", "line 1: '12.5ms' has a unit"),
        ("time\n00:01:02.5\n", "line 2: .* time of day"),
        ("time;neuron\n1,5\n2,3\n", "header is divided by semicolons"),
        ("time,neuron\n1,5,0\n", "line 2 has more cells"),
        ("who,when\nleft,1.5\nright,2.5\n", "names the neuron: give --neuron"),
        ("trial,neuron,time\n1,1,2.5\n2,1,900.5\n", "read_trials"),
        ("trial,neuron,time\n1,1,2.5\n2,2,3.5\n", "read_trials"),
        ("rig,neuron,time\n1,0,5\n2,0,6\n1,0,7\n", "--neuron rig,neuron .* or --neuron neuron"),
        ("id,time\n1,1.5\n2,2.5\n", "only counts the rows"),
        ("index,time\n0,1.5\n1,2.5\n", "only counts the rows"),
        ("0\n1.5\n2.5\n", "header such as pandas writes"),
        ("7\n1.5\n2.5\n", "header such as pandas writes"),
        ("0,1\n1.5,3\n2.5,3\n", "header such as pandas writes"),
        ("3,7,12\n20.5,30.5,10.5\n40.5,,\n", "may be ids|ambiguous"),
        ("3 20.5 30.5\n7 10.5\n", "may be ids"),
        ("0 300 900\n1 450\n2 120 130 140\n", "may be ids"),
        ("a,b\n1.5,2.5\n3.5,9999\n4.5,9999\n", "over and over"),
        ("a,b\n1.5,0\n3.5,0\n4.5,2.5\n", "over and over"),
        ("a,b\n1.5,2.5\n9999,9999\n", "over and over"),
        ("id,channel,time\n0,3,1.5\n1,3,2.5\n0,4,0.5\n", "--neuron channel,id .* --neuron channel"),
        ("Experiment 12\n3 2.5\n3 4.5\n", "if 'Experiment' is a title"),
        ("a,depth\n1.5,80.5\n3.5,20.5\n", "not in order"),
        ("time_ms\noops\n2.5\n", "line 2: 'oops'"),
        ("1.5 2.5\n0.5 7.5 8.5\n\n", "line 3 is blank"),
        ("1.5 3\n2.5 4\n", "ambiguous"),
        ("cell0\ncell1 1.5 2.5\n", "title"),
        ("1.5,4\ntime,neuron\n2.5,4\n", "line 1 has numbers above"),
        ("time,unit\n1.5,8.64691E+17\n", "lost its last digits"),
        ("time_ms,a,b\n0,0,1\n5,2,0\n10,0,0\n", "raster.*--time-step"),
        ("who,where,when\n1,7,1.5\n2,7,2.5\n1,7,3.5\n", "holds ids"),
        ("1 1 10.5\n2 1 11.5\n1 2 23.5\n", "ambiguous|ids"),
        ("#DIV/0!,3\n2.5,7\n3.5,3\n", "line 1: '#DIV/0!'"),
        ("0\n0\n1\n0\n1\n", "raster"),
        ("a,b\n0,1\n0,0\n1,0\n", "raster"),
        ("# one\n\ntime,neuron\n# two\n1.5,1\n\nx,1\n", "line 7: 'x'"),
    ],
)
def test_a_table_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        js.read_spikes(write(text), "ms")


def test_columns_can_be_named():
    table = write("run,who,start,stop\n1,a,1.5,9\n2,a,0.5,9\n")
    assert_reads_as(table, {"1/a": [1.5], "2/a": [0.5]}, time="start", neuron="run,who")
    assert_reads_as(table, {"a": [0.5, 1.5]}, time=3, neuron=["WHO"])
    assert_reads_as(
        write("1 1 10.5\n2 1 11.5\n"), {"1/1": [10.5], "2/1": [11.5]}, time=3, neuron=[1, 2]
    )
    assert_reads_as(write("0,1,2\n4.0,7.0,1.5\n"), {"4": [1.5]}, time="2", neuron="0")
    assert_reads_as(write("id,first,second\n7,1.5,2.5\n"), {"7": [1.5, 2.5]}, layout="rows")
    assert_reads_as(write("7 1.5 2.5\n9 0.5\n"), {"7": [1.5, 2.5], "9": [0.5]}, neuron=1)
    with pytest.raises(ValueError, match="'when' is not one of its columns, which are 1, 2, 3"):
        js.read_spikes("spikes.csv", "ms", time="when")


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("separator", [",", "   "])
def test_a_table_of_several_blocks(separator, ending):
    rng, count = np.random.default_rng(0), 250_000
    times, ids = np.sort(rng.uniform(0, 1e6, count)), rng.integers(9, size=count)
    ids[-1] = 40  # which the first block does not have
    lines = [f"{x!r}{separator}{y}{ending}" for x, y in zip(times.tolist(), ids.tolist())]
    assert_reads_as(write("".join(lines)), {str(x): times[ids == x] for x in (*range(9), 40)})


def test_nest_in_steps_and_in_threads():
    heading = NEST + "sender\ttime_step\ttime_offset\n"
    for thread, rows in enumerate(["2\t180\t0.082\n", "3\t139\t0.037\n1\t278\t0\n", ""]):
        write(heading + rows, f"net-4-{thread}.dat")
    whole = {"1": [27.8], "2": [17.918], "3": [13.863]}
    assert_reads_as("net-4-*.dat", whole, time_step=0.1)
    assert_reads_as([f"net-4-{x}.dat" for x in range(3)], whole, time_step=0.1)
    for empty in ("", NEST):
        write(empty, "net-4-2.dat")
        assert_reads_as("net-4-*.dat", whole, time_step=0.1)
    assert_reads_as("net-4-0.dat", {"2": [17.918]}, r"net-4-\*\.dat", time_step=0.1)


def test_files_without_ids_stay_apart():
    assert_reads_as([write("1.5\n", "a.txt"), write("2.5\n", "b.txt")], {"a": [1.5], "b": [2.5]})
    assert_reads_as(["a.txt", write("", "c.txt")], {"a": [1.5], "c": []})
    for folder in "xy":
        os.mkdir(folder)
        write("1.5\n", f"{folder}/spikes.txt")
    assert_reads_as("?/spikes.txt", {"x/spikes": [1.5], "y/spikes": [1.5]})


def test_files_share_a_neuron_only_if_they_follow_each_other():
    first = write("time,id\n1,4\n5,4\n", "a.txt")
    assert_reads_as([first, write("time,id\n7,4\n", "b.txt")], {"4": [1, 5, 7]})
    assert_reads_as([first, write("time,id\n3,4\n", "b.txt")], {"a/4": [1, 5], "b/4": [3]})


def test_a_packed_file_reads_like_a_plain_one():
    with gzip.open("a.csv.gz", "wt") as file:
        file.write("time,neuron\n1.5,4\n")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("data/a.csv", "time,neuron\n1.5,4\n")
        archive.writestr("__MACOSX/data/._a.csv", "junk")
    for source in ("a.csv.gz", "a.zip"):
        assert_reads_as(source, {"4": [1.5]})


def event_list(heading, groups, neurons, times, sort_by):
    frame = pd.DataFrame({heading: groups, "neuron": neurons, "time": times})
    frame.sort_values(sort_by).to_csv("spikes.csv", index=False)
    return frame


@pytest.mark.parametrize("heading", ["mouse", "Maus", "dish", "recording day", "presentation"])
@pytest.mark.parametrize("names", [(1, 2, 3), ("left", "right", "sham")])
@pytest.mark.parametrize("order", [("group", "time"), ("neuron", "group", "time"), ("time",)])
def test_ids_that_start_again_under_any_heading(heading, names, order):
    rng = np.random.default_rng(0)
    order = [heading if column == "group" else column for column in order]
    columns = rng.choice(names, 200), rng.integers(4, size=200), rng.uniform(0, 1e4, 200)
    frame = event_list(heading, *columns, order)
    expected = {f"{x}/{y}": np.sort(z.time) for (x, y), z in frame.groupby([heading, "neuron"])}
    if order == ["time"] and heading != "mouse":  # just as a column that describes spikes would be
        with pytest.raises(ValueError, match=f"--neuron {heading},neuron"):
            js.read_spikes("spikes.csv", "ms")
    else:
        assert_reads_as("spikes.csv", expected)
    assert_reads_as("spikes.csv", expected, neuron=[heading, "neuron"])


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("anything", lambda times, neurons: times // 1000 % 2),
        ("anything", lambda times, neurons: neurons // 2),
        ("anything", lambda times, neurons: np.sin(times)),
        ("anything", lambda times, neurons: (times * 30).astype(int)),
        ("stimulus", lambda times, neurons: times // 4000),
        ("trial", lambda times, neurons: times // 500),
        ("session", lambda times, neurons: times // 5000),
    ],
)
@pytest.mark.parametrize("order", [["time"], ["neuron", "time"]])
def test_a_column_that_only_describes_spikes(heading, values, order):
    rng = np.random.default_rng(0)
    times, neurons = rng.uniform(0, 1e4, 400), rng.integers(4, size=400)
    event_list(heading, values(times, neurons), neurons, times, order)
    expected = {str(x): np.sort(times[neurons == x]) for x in range(4)}
    assert_reads_as("spikes.csv", expected, f"not used: '{heading}'")


def test_clusters_that_drift_between_channels_are_not_split():
    rows = [f"{x},{2 * x + y},{10 * x + y}\n" for x in range(5) for y in range(2)]
    with pytest.raises(ValueError, match="may tell trains apart"):
        js.read_spikes(write("cluster,channel,time\n" + "".join(rows)), "ms")


@pytest.mark.parametrize("options", [{}, {"time": "sample_index", "neuron": "unit_index"}])
def test_segments_keep_their_own_clocks(options):
    fields = [(f"{name}_index", int) for name in ("sample", "unit", "segment")]
    np.save("a.npy", np.array([(30, 0, 0), (60, 0, 0), (90, 0, 1)], fields))
    assert_reads_as("a.npy", {"0/0": [1, 2], "1/0": [3]}, time_step=1 / 30, **options)


def test_each_reading_of_whole_numbers_has_an_option():
    rows = write("3 20.5 30.5\n7 10.5\n")
    with pytest.raises(ValueError, match="may be ids"):
        js.read_spikes(rows, "ms", layout="rows")
    assert_reads_as(rows, {"3": [20.5, 30.5], "7": [10.5]}, neuron=1)
    assert_reads_as(rows, {"0": [3, 20.5, 30.5], "1": [7, 10.5]}, neuron="")
    columns = write("12,3\n20.5,10.5\n30.5,\n")
    assert_reads_as(columns, {"12": [20.5, 30.5], "3": [10.5]}, neuron=1, layout="columns")
    assert_reads_as(write("0\n1.5\n"), {"0": [0, 1.5]}, time=1)
    assert_reads_as(write("id,time\n1,1.5\n2,2.5\n"), {"0": [1.5, 2.5]}, neuron="")
    assert_reads_as("spikes.csv", {"1": [1.5], "2": [2.5]}, neuron="id")
    assert_reads_as(write("1.5 2.5\n\n"), {"0": [1.5, 2.5], "1": []}, layout="rows")


def test_the_times_of_bins_may_stand_anywhere():
    expected = {"0": [10, 10, 30], "1": [0, 0, 0, 10, 20, 30]}
    assert_reads_as(write("0,3,0\n2,1,10\n0,1,20\n1,1,30\n"), expected, time_step=10)
    rows = write("0,2,0,1\n3,1,1,1\n0,10,20,30\n")
    assert_reads_as(rows, expected, time_step=10, layout="rows")
    assert_reads_as(write("t,n\n0,2\n10,1\n20,1\n"), {"n": [0, 0, 10, 20]}, time_step=10)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_large_ids_stay_apart(is_transposed):
    matrix = np.array([[1, 864691135000000001], [2, 864691135000000002], [3, 864691135000000001]])
    np.save("a.npy", matrix.T if is_transposed else matrix)
    np.savetxt("a.txt", matrix, "%d")
    for source in ("a.npy", "a.txt"):
        assert_reads_as(source, BIG_IDS | {"864691135000000001": [1, 3]}, layout="time,neuron")
    np.save("a.npy", matrix.astype(float))
    with pytest.raises(ValueError, match="lost its last digits"):
        js.read_spikes("a.npy", "ms", layout="time,neuron")


@pytest.mark.parametrize(
    ("header", "times", "labels"),
    [
        ("time_ms,a,b\n", (100, 105, 110, 115), "ab"),
        ("time (s),a,b\n", (0.1, 0.105, 0.11, 0.115), "ab"),
        ("start,a,b\n", (0.1, 0.105, 0.11, 0.115), "ab"),
        ("bin,3,7\n", (20, 21, 22, 23), "37"),
        ("", (100, 105, 110, 115), "01"),
    ],
)
def test_counts_beside_the_times_of_their_bins(header, times, labels):
    rows = (f"{time},{a},{b}\n" for time, a, b in zip(times, (0, 2, 0, 1), (1, 0, 0, 3)))
    expected = dict(zip(labels, [[105, 105, 115], [100, 115, 115, 115]]))
    assert_reads_as(write(header + "".join(rows)), expected, time_step=5.0)
    if "bin" not in header:
        with pytest.raises(ValueError, match="apart, which is not"):
            js.read_spikes("spikes.csv", time_step=2.0)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


SAVERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.mat": scipy.io.savemat,
    "v73.mat": save_v73,
    "a.h5": save_hdf5,
}


@pytest.mark.parametrize("name", SAVERS)
def test_arrays_in_any_container(name):
    def saved(**variables):
        SAVERS[name](name, {key: np.array(value) for key, value in variables.items()})
        return name

    for raster in (RASTER[1], RASTER[1].astype(bool), RASTER):
        with pytest.raises(ValueError, match=r"raster.*--time-step"):
            js.read_spikes(saved(x=raster), "ms")
    assert_reads_as(name, {"0": [2, 8, 8], "1": [0, 14]}, time_step=2.0, layout="rows")
    assert_reads_as(saved(x=[0.1, 0.2, np.nan]), {"0": [0.1, 0.2]})
    assert_reads_as(
        saved(x=[[0, 1, 0], [1.5, 2.5, 3.5]]), {"0": [1.5, 3.5], "1": [2.5]}, layout="neuron,time"
    )
    assert_reads_as(saved(x=[[0, 7, 1.5], [1, 7, 2.5]]), {"0": [1.5], "1": [2.5]}, time=3, neuron=1)
    pair = {"1": [0.1, 0.3], "2": [0.2]}
    assert_reads_as(saved(st=[0.1, 0.2, 0.3], clu=[1, 2, 1], rate=[30.0]), pair)
    assert_reads_as(f"{name}:st", {"0": [0.1, 0.2, 0.3]}, neuron="")
    with pytest.raises(ValueError, match="ids beside it"):
        js.read_spikes(f"{name}:st", "ms")
    assert_reads_as(
        saved(st=[0.1, 0.2, 0.3], clu=[1, 2, 1], size=[3, 1, 2]), pair, "not used: 'size'"
    )
    with pytest.raises(ValueError, match="vectors of one length"):
        js.read_spikes(saved(a=[0.1, 0.2], b=[1, 2, 1]), "ms", time="a", neuron="b")


def test_fields_of_a_struct_or_of_an_array():
    scipy.io.savemat("a.mat", {"sp": {"st": [0.1, 0.2], "clu": [4, 2]}, "about": "text"})
    assert_reads_as("a.mat:sp", {"2": [0.2], "4": [0.1]})
    np.save("a.npy", np.array([(1, 4, 100, 0), (1, 4, 250, 1)], [(x, int) for x in "xytp"]))
    assert_reads_as("a.npy", {"1/4/0": [0.1], "1/4/1": [0.25]}, unit=None)
    np.save("a.npy", np.array([1500], "timedelta64[us]"))
    assert_reads_as("a.npy", {"0": [1.5]}, unit=None)


def test_facts_about_neurons_are_not_taken_for_spikes():
    cells = np.empty(2, object)
    cells[:] = [np.array([1.5, 2.5, 3.5]), np.array([4.5])]
    for count in (1, 2):
        facts = {"cellID": np.arange(count), "peakTime": np.full(count, 10.0)}
        scipy.io.savemat("a.mat", {"metrics": facts | {"spikes": {"all": cells}}})
        with pytest.raises(ValueError, match=r"one of .*metrics\.spikes\.all"):
            js.read_spikes("a.mat", "ms")
    assert_reads_as("a.mat:metrics.spikes", {"0": [1.5, 2.5, 3.5], "1": [4.5]})


@pytest.mark.parametrize("path", ["{}", "unit{}/data", "{}/spike_times"])
def test_a_group_with_an_array_for_each_train(path):
    trains = {10: [1.5, 2.5], 2: [], 7: [3.5]}
    save_hdf5("a.h5", {f"x/{path.format(name)}": train for name, train in trains.items()})
    labels = {path.format(name).split("/")[0]: trains[name] for name in sorted(trains)}
    assert_reads_as("a.h5:x", labels)
    save_hdf5("a.h5", {"x/a/times": [1.5], "x/b/times": [2.5], "x/a/size": [7.0], "x/rate": 3e4})
    assert_reads_as("a.h5:x/*/times", {"a": [1.5], "b": [2.5]})
    with pytest.raises(ValueError, match="several variables"):
        js.read_spikes("a.h5:x", "ms")


def test_matlab_files_say_what_they_are():
    save_v73("a.mat", {"x": np.array([1.5])})
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.0")
    assert_reads_as("a.mat", {"0": [1.5]})
    scipy.io.savemat("b.mat", {"x": scipy.sparse.eye(3).tocsc()})
    with h5py.File("a.mat", "r+") as file:
        file["s/data"], file["s"].attrs["MATLAB_sparse"] = [1.0], 3
    for source in ("b.mat", "a.mat:s"):
        with pytest.raises(ValueError, match="is a sparse matrix"):
            js.read_spikes(source, "ms")


def test_too_many_values_are_refused_before_they_load(monkeypatch):
    cells = np.empty(3, object)
    cells[:] = [np.full(400, 0.5), np.full(401, 0.5), np.full(402, 0.5)]
    np.savez_compressed("a.npz", *cells)
    scipy.io.savemat("a.mat", {"small": [1.5], "x": cells}, do_compression=True)
    save_v73("v73.mat", {"x": cells})
    monkeypatch.setattr(context, "MOST_VALUES", 1000)
    assert_reads_as("a.mat:small", {"0": [1.5]})
    cells[:] = [np.zeros(400, np.uint8), np.zeros(401, np.uint8), np.zeros(402, np.uint8)]
    scipy.io.savemat("bytes.mat", {"x": cells})  # few enough bytes to load, but too many values
    with pytest.raises(ValueError, match="over the limit"):
        js.read_spikes("bytes.mat", "ms")
    for loader in ("scipy.io.loadmat", "numpy.lib.format.read_array"):
        monkeypatch.setattr(loader, lambda *_, **__: pytest.fail("it was loaded"))
    monkeypatch.setattr(
        "jaxspike._io.containers.matlab._load_array", lambda _: pytest.fail("loaded")
    )
    for source in ("a.npz:*", "a.mat:x", "v73.mat"):
        with pytest.raises(ValueError, match="over the limit"):
            js.read_spikes(source, "ms")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_running_out_of_memory_is_not_called_damage():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("times", (4 * 10**8,), float, chunks=(1000,))
    program = """
import resource, jaxspike
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**30,) * 2)
jaxspike.read_spikes("a.h5", "ms")
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "memory ran out" in printed.stderr.splitlines()[-1]


def write_phy_folder(params="sample_rate = 30000.", **tables):
    """Two clusters with one spike each. A keyword names a table, whose spaces become tabs."""
    np.save("spike_times.npy", np.uint64([300, 600]))
    np.save("spike_clusters.npy", np.int32([0, 1]))
    write(params, "params.py")
    for name, text in tables.items():
        write(text.replace(" ", "\t"), f"cluster_{name}.{'csv' if name == 'groups' else 'tsv'}")


@pytest.mark.parametrize(
    "rate", ["30_000", "3e4  # Hz", "np.float64(30000.0)", "1\nsample_rate=3e4"]
)
def test_phy_rates(rate):
    write_phy_folder(f"dat_path = 'C:\\Users\\x.bin'\nsample_rate = {rate}\n")
    assert_reads_as(".", {"0": [10], "1": [20]}, unit=None)


@pytest.mark.parametrize("cluster", [0.5, np.nan])
def test_a_cluster_that_is_no_whole_number_is_refused(cluster):
    write_phy_folder()
    np.save("spike_clusters.npy", [0, cluster])
    with pytest.raises(ValueError, match="neither whole numbers nor names"):
        js.read_spikes(".")


def test_two_phy_folders_keep_their_clusters_apart():
    for probe in "ab":
        os.mkdir(probe)
        with contextlib.chdir(probe):
            write_phy_folder(f"sample_rate = {30000 if probe == 'a' else 1000}")
    expected = {"a/0": [10], "a/1": [20], "b/0": [300], "b/1": [600]}
    assert_reads_as("?", expected, unit=None)


def test_a_phy_rate_that_is_code_is_refused():
    write_phy_folder("sample_rate = 30 * 1000")
    with pytest.raises(ValueError, match="no plain number"):
        js.read_spikes(".")
    assert_reads_as(".", {"0": [10], "1": [20]}, time_step=1 / 30)


@pytest.mark.parametrize(
    "curated",
    [
        {"info": "cluster_id KSLabel group\n0 good noise\n1 mua good\n"},
        {"info": "id group\n0 noise\n1 good\n", "group": "cluster_id KSLabel\n0 good\n1 mua\n"},
        {"groups": "cluster_id group\n0 noise\n1 good\n"},
    ],
)
def test_a_curator_overrules_kilosort(curated):
    write_phy_folder(KSLabel="cluster_id KSLabel\n0 good\n1 mua\n", **curated)
    assert_reads_as(".:good", {"1": [20]}, unit=None)
    assert_reads_as(".", {"0": [10], "1": [20]}, "clusters 0 are noise", unit=None)


def test_nwb_tables():
    units = {"id": [7, 7], "spike_times": [0.1, 0.2], "spike_times_index": [1, 2]}
    with h5py.File("a.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file.update({f"processing/sorted/units/{key}": value for key, value in units.items()})
    assert_reads_as("a.nwb", {"7#1": [100], "7#2": [200]}, None, unit=None)
    units |= {
        "id": [1, 2],
        "obs_intervals": [[0, 1.0], [0, 0.3], [0.6, 1]],
        "obs_intervals_index": [1, 3],
    }
    save_hdf5("b.nwb", {f"units/{key}": value for key, value in units.items()})
    assert_reads_as("b.nwb:1", {"1": [100]}, unit=None)
    assert_reads_as("b.nwb", {"1": [100], "2": [200]}, unit=None)
    with h5py.File("b.nwb", "r+") as file:
        file.update(
            {f"intervals/invalid_times/{x}_time": [y] for x, y in (("start", 4.0), ("stop", 6))}
        )
    assert_reads_as("b.nwb:1", {"1": [100]}, unit=None)
    with h5py.File("b.nwb", "r+") as file:
        file["intervals/invalid_times/start_time"][0] = 0.9
    observed = js.read_spikes("b.nwb:2,1").observed
    assert [x.tolist() for x in observed] == [[[0, 300], [600, 900]], [[0, 900]]]


@pytest.mark.parametrize("index", [{"units/spike_times_index": [2, 4]}, {}])
def test_nwb_times_padded_with_nan(index):
    times = np.array([[0.1, 0.2], [0.3, np.nan]])
    save_hdf5("a.nwb", {"units/id": [1, 2], "units/spike_times": times.ravel() if index else times})
    with h5py.File("a.nwb", "r+") as file:
        file.update(index)
        file.attrs["nwb_version"] = "2.7.0"
    assert_reads_as("a.nwb", {"1": [100, 200], "2": [300]}, unit=None)


@pytest.mark.parametrize(
    ("name", "options", "trains", "spikes", "first", "warning"),
    [
        ("plexon.csv", {"unit": "s"}, 3, 4, 105, None),
        ("trial.csv", {"neuron": "trial,neuron"}, 2, 4, 10.5, None),
        ("pd_index.csv", {"unit": "ms"}, 3, 8, 8.75, None),
        ("pd_noindex.csv", {"unit": "ms"}, 3, 8, 8.75, None),
        ("unit_ids.csv", {"unit": "ms"}, 2, 2, 1.5, None),
        ("raster.npy", {"time_step": 1.0}, 1, 3, 4, None),
        ("zeropad.csv", {"unit": "ms"}, 2, 6, 1.5, None),
        ("2xN.npy", {"unit": "ms"}, 3, 7, 1.5, None),
        ("nanvec5.mat", {"unit": "s"}, 1, 2, 100, None),
        ("stclu5.mat", {"unit": "s"}, 2, 3, 100, None),
        ("phy_rate", {}, 3, 6, 10, None),
        ("phy_info:good", {}, 1, 2, 20, None),
        ("obs.nwb", {}, 2, 5, 100, None),
        ("proc.nwb", {}, 2, 3, 100, None),
        ("stepsprecise-4-0.dat", {"time_step": 0.1}, 3, 14, 13.863, None),
        ("threads-4-*.dat", {}, 3, 14, 13.9, None),
        ("ev.npy", {}, 4, 4, 0.1, None),
    ],
)
def test_hard_files(shared, name, options, trains, spikes, first, warning):
    with pytest.warns(match=warning) if warning else contextlib.nullcontext():
        recording = js.read_spikes(shared / "data/hard" / name, **options)
    times = np.concatenate(recording)
    assert (len(recording), len(times), times.min()) == pytest.approx((trains, spikes, first))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("trial.csv", "merged"), ("multimeter.dat", "samples of"), ("raster.npy", "raster")],
)
def test_hard_files_that_are_refused(shared, name, cause):
    with pytest.raises(ValueError, match=cause):
        js.read_spikes(shared / "data/hard" / name, "ms")
