"""`read_trials`, on one data set that is written in every format."""

import shutil

import h5py
import jax
import numpy as np
import pytest

import jaxspike as js

# Times in µs, x, y and polarity.
EVENTS = [[(500, 3, 1, 0), (125_000, 33, 33, 1), (62_500, 0, 0, 0)], [], [(250_000, 2, 0, 1)]]
LABELS = [0, 7, 7]
CHANNELS = [[(p * 34 + y) * 34 + x for _, x, y, p in trial] for trial in EVENTS]
FIELDS = [(name, int) for name in "txyp"]


def write_heidelberg(path, labels=LABELS):
    with h5py.File(path, "w") as file:
        times = file.create_dataset("spikes/times", (3,), h5py.vlen_dtype(np.float32))
        units = file.create_dataset("spikes/units", (3,), h5py.vlen_dtype(np.uint16))
        for index, trial in enumerate(EVENTS):
            times[index], units[index] = [t / 1e6 for t, *_ in trial], CHANNELS[index]
        file["labels"] = np.uint16(labels)
    return path


def write_zipped_heidelberg(folder):
    folder.mkdir()
    write_heidelberg(folder / "shd_test.h5")
    return shutil.make_archive(f"{folder}.h5", "zip", folder)


def write_nmnist(folder):
    for index, (trial, label) in enumerate(zip(EVENTS, LABELS)):
        (folder / str(label)).mkdir(parents=True, exist_ok=True)
        words = [x << 32 | y << 24 | p << 23 | t for t, x, y, p in trial]
        data = b"".join(word.to_bytes(5, "big") for word in words)
        (folder / f"{label}/{index + 8}.bin").write_bytes(data)
    (folder / "7/._9.bin").write_bytes(b"not events")
    return folder


def write_zip(folder):
    write_nmnist(folder / "Train")
    return shutil.make_archive(f"{folder}-zipped", "zip", folder)


def write_table(path, header="Trial ID;label;time_us;neuron"):
    rows = []
    for index in (2, 0, 1):
        spikes = [f"{t};{channel}" for (t, *_), channel in zip(EVENTS[index], CHANNELS[index])]
        rows += [f"{index + 8};{LABELS[index]};{spike}" for spike in spikes or [";"]]
    path.write_text("\r\n".join([header, *rows, ""]), encoding="utf-8-sig")
    return path


class Tonic(list):
    """Stands in for a data set of the package tonic."""

    sensor_size = (34, 34, 2)


def as_tonic(_):
    return Tonic((np.array(trial, FIELDS), label) for trial, label in zip(EVENTS, LABELS))


@pytest.mark.parametrize(
    "write",
    [write_heidelberg, write_zipped_heidelberg, write_nmnist, write_zip, write_table, as_tonic],
)
def test_every_format_gives_the_same_trials(write, tmp_path):
    trials = js.read_trials(write(tmp_path / "data"))
    assert (len(trials), trials.channels, trials.labels.tolist()) == (3, 2312, LABELS)
    assert trials.duration == pytest.approx(250)
    np.testing.assert_allclose(trials[0][0], [0.5, 62.5, 125], rtol=1e-6)
    assert [trials[x][1].tolist() for x in range(3)] == [[37, 0, 2311], [], [1158]]
    assert trials.events.counts.sum(1).tolist() == [3, 0, 1]


def test_ragged_batches_share_one_program():
    rng = np.random.default_rng(0)
    arrays = [np.zeros(count, [("t", int), ("x", int)]) for count in rng.integers(1, 900, 23)]
    trials, traced = js.read_trials([(x, index) for index, x in enumerate(arrays)]), []
    count = jax.jit(lambda events: traced.append(1) or events.counts.sum(1))
    seen = []
    for part in (trials, trials[5:]):
        for events, labels in part.batches(4, shuffle=0, drop_last=True):
            assert count(events).tolist() == [len(arrays[x]) for x in labels]
            seen += labels.tolist()
    assert (len(traced), len(seen), len(set(seen[:20]))) == (1, 36, 20)
    assert seen[:20] != sorted(seen[:20])
    assert np.concatenate([y for _, y in trials.batches(4)]).tolist() == list(range(23))


def test_names_become_numbers(tmp_path):
    (path := tmp_path / "a.csv").write_text("trial,class,unit,t\nb,yes,n10,1\na,no,n2,2\nb,,n2,3\n")
    trials = js.read_trials(path, "s")
    assert trials.ids == ["a", "b"]
    assert (trials.classes, trials.labels.tolist()) == (["no", "yes"], [0, 1])
    assert (trials.channel_names, trials[1][1].tolist()) == (["n2", "n10"], [1, 0])


def test_what_is_not_used_is_said_and_no_sensor_is_guessed(tmp_path):
    (path := tmp_path / "a.csv").write_text("trial,neuron,time_ms,depth\n1,0,2.5,300\n")
    with pytest.warns(UserWarning, match="not used: 'depth'"):
        assert js.read_trials(path).labels is None
    np.save(tmp_path / "one.npy", np.array(EVENTS[0], FIELDS))
    with pytest.raises(ValueError, match=r"give sensor_size.*\(34, 34, 2\)"):
        js.read_trials(tmp_path / "one.npy")
    trials = js.read_trials(tmp_path / "one.npy", sensor_size=(34, 34, 2))
    assert trials[0][1].tolist() == [37, 0, 2311]


def read_rows(tmp_path, *rows, **options):
    (path := tmp_path / "a.csv").write_text("\n".join(rows))
    return js.read_trials(path, **options)


@pytest.mark.parametrize("heading", ["session", "day", "Tier", "sample"])
def test_trials_whose_ids_start_again_stay_apart(tmp_path, heading):
    rows = ["a,1,0,5", "a,1,1,6", "a,2,0,7", "b,1,1,8", "b,2,0,9"]
    trials = read_rows(tmp_path, f"{heading},trial,neuron,time_ms", *rows)
    assert trials.ids == ["a/1", "a/2", "b/1", "b/2"]
    assert [times.tolist() for times, _ in trials] == [[5, 6], [7], [8], [9]]


def test_neurons_whose_ids_start_again_stay_apart(tmp_path):
    rows = ["1,1,1,5", "1,2,1,6", "1,1,1,7", "2,1,2,8"]
    trials = read_rows(tmp_path, "trial,channel,unit,time_ms", *rows)
    assert (trials.channel_names, trials[0][1].tolist()) == (["1/1", "1/2", "2/1"], [0, 2, 0])
    with pytest.raises(ValueError, match="trial='wire,trial', neuron='wire,unit'"):
        read_rows(tmp_path, "trial,wire,unit,time_ms", *rows)
    trials = read_rows(tmp_path, "trial,wire,unit,time_ms", *rows, neuron="wire,unit")
    assert trials[0][1].tolist() == [0, 2, 0]


@pytest.mark.filterwarnings("ignore:not used")
def test_an_exact_heading_goes_before_a_vague_one(tmp_path):
    header = "sample,stimulus,spike_id,trial,label,channel,time_ms"
    trials = read_rows(tmp_path, header, "30,x,1,1,5,2,1", "60,x,2,1,5,2,2", "30,y,3,2,3,0,1")
    assert (trials.ids, trials.labels.tolist(), trials[0][1].tolist()) == (
        ["1", "2"],
        [5, 3],
        [2, 2],
    )


def test_columns_can_be_named(tmp_path):
    options = {"trial": "take", "label": "word", "neuron": "wire", "time": 4, "time_step": 0.5}
    trials = read_rows(tmp_path, "take,word,wire,tick", "1,no,2,10", "2,yes,0,30", **options)
    assert (trials.classes, trials.channels, trials.duration) == (["no", "yes"], 3, 15)


def test_a_test_set_is_numbered_as_its_training_set(tmp_path):
    header = "trial,label,neuron,time_ms"
    train = read_rows(tmp_path, header, "1,cat,a,1", "2,dog,b,1", "3,été,c,1", "4,fox,c,1")
    assert train.classes == ["cat", "dog", "fox", "été"]
    test = read_rows(tmp_path, header, "1,fox,c,1", "2,dog,b,1", channels=train[:2].channels)
    assert (test.labels.tolist(), test.classes) == ([2, 1], train.classes)
    assert (test[0][1].tolist(), test.channels, test.channel_names) == ([2], 3, ["a", "b", "c"])
    for row, cause in (("1,owl,a,1", "no class owl"), ("1,cat,z,1", "no channel z")):
        with pytest.raises(ValueError, match=cause):
            read_rows(tmp_path, header, row, channels=train.channels)


def test_sounds_have_no_polarity():
    sound = np.array([(1000, 699, 1)], [(name, int) for name in "txp"])
    for size in (None, (700, 1, 1)):
        trials = js.read_trials([sound], sensor_size=size)
        assert (trials.channels, trials[0][1].tolist()) == (700, [699])


def test_the_clock_of_a_camera_wraps_round(tmp_path):
    (path := tmp_path / "1.bin").write_bytes(bytes([0, 240, 0, 0, 0, 1, 0, 0, 0, 8]))
    assert js.read_trials(path)[0][0].tolist() == [8.2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("neuron,time_ms\n1,2\n", "one column for the trial"),
        ("trial,neuron,time\n1,1,2\n", "unit of time"),
        ("trial,wire,time_ms\n1,1,2\n", "names the neuron"),
        ("trial,neuron,time_ms\n1,1,2\n,1,3\n", "line 3 has no trial"),
        ("trial,neuron,time_ms\n1,1,2\n1,,3\n", "line 3 has no neuron"),
        ("trial,neuron,time_ms\n1,1,2\n1,1,\n", "line 3 has no time"),
        ("trial,neuron,time_ms\n1,1,2\n1,1,3,4\n", "line 3 has more cells"),
        ("trial,neuron,time_ms,label\n1,1,2,0\n1,1,3,1\n", "trial 1 must have one label"),
        ("trial,neuron,time_ms\n", "no trials"),
    ],
)
def test_a_bad_table_is_refused(text, cause, tmp_path):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        js.read_trials(path)


def test_other_bad_sources_are_refused(tmp_path):
    cut = write_nmnist(tmp_path / "both/Train") / "0/8.bin"
    shutil.copytree(tmp_path / "both/Train", tmp_path / "both/Test")
    cut.write_bytes(cut.read_bytes()[:-1])
    causes = {
        "several sets": lambda: js.read_trials(tmp_path / "both"),
        "8.bin: it is cut off": lambda: js.read_trials(tmp_path / "both/Train"),
        "outside sensor_size": lambda: js.read_trials(as_tonic(0), sensor_size=(9, 9, 2)),
        "3 trials, but labels": lambda: js.read_trials(write_heidelberg(tmp_path / "a", [1])),
        "from 0 to 9, but got": lambda: js.read_trials(as_tonic(0), channels=10),
        "structured array": lambda: js.read_trials([np.zeros(3)]),
    }
    for cause, read in causes.items():
        with pytest.raises(ValueError, match=cause):
            read()


@pytest.mark.parametrize(
    ("name", "trials", "channels", "spikes"),
    [("digits/test.h5", 300, 128, 332_134), ("nmnist/Test.zip", 100, 2312, 385_596)],
)
def test_real_data_sets(name, trials, channels, spikes, shared):
    data_set = js.read_trials(shared / "data" / name)
    assert (len(data_set), data_set.channels, data_set.events.counts.sum()) == (
        trials,
        channels,
        spikes,
    )
    assert set(data_set.labels) == set(range(10))
