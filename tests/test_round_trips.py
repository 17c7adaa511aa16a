"""A random recording, written in any layout, comes back equal or is refused: never different."""

import warnings

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import event, given, settings
from hypothesis import strategies as st

import jaxspike as js

pytestmark = pytest.mark.slow

pd = pytest.importorskip("pandas")

many_examples = settings(max_examples=150)


@st.composite
def recordings(draw, fewest_spikes=0):
    """Trains of distinct times, as fine as a simulator or as coarse as a sampler gives them."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    decimals, start = draw(st.sampled_from([1, 3, 12])), draw(st.sampled_from([0, 0, -50]))
    counts = draw(st.lists(st.integers(fewest_spikes, 7), min_size=1, max_size=5).filter(any))
    fractions = [np.unique(rng.uniform(start, 200, count).round(decimals)) for count in counts]
    # Nothing can tell a spike at a whole time from an id, or one at zero from padding.
    return [np.where(x % 1 == 0, x + 0.05, x) for x in fractions]


@st.composite
def dialects(draw):
    """Arguments for the `to_csv` of pandas."""
    separator = draw(st.sampled_from(",;\t|"))
    return {
        "sep": separator,
        "decimal": draw(st.sampled_from("." if separator == "," else ".,")),
        "lineterminator": draw(st.sampled_from(["\n", "\r\n"])),
        "encoding": draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])),
        "index": draw(st.booleans()),
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips")


def assert_equal_or_refused(source, trains, *, must_be_read=False, **options):
    with warnings.catch_warnings(action="ignore"):
        try:
            recording = js.read_spikes(source, "ms", **options)
        except ValueError as error:
            assert type(error.__cause__) is ValueError
            assert not must_be_read or "decimals or thousands" in str(error)
            return event("refused")
    assert [x.tolist() for x in recording] == [x.tolist() for x in trains]


def spike_list(trains, order):
    """The times and the ids of all spikes, sorted by "time" or by "neuron"."""
    times, ids = np.concatenate(trains), np.repeat(range(len(trains)), list(map(len, trains)))
    rows = np.argsort(times) if order == "time" else np.arange(len(times))
    return times[rows], ids[rows]


def padded(trains, padding):
    matrix = np.full((len(trains), max(map(len, trains))), padding)
    for row, train in zip(matrix, trains):
        row[: len(train)] = train
    return matrix


ORDERS = st.sampled_from(["time", "neuron"])
EXTRAS = st.lists(st.sampled_from(["amplitude", "quality", "depth", "note"]), unique=True)
PADDING = st.sampled_from([np.nan, 0.0, -1.0])


def extra_column(name, count):
    """Values that a spike sorter might put beside the times."""
    rng = np.random.default_rng(count)
    if name in ("quality", "note"):
        return rng.choice(["good", "so, so", "seen twice"], count)
    return rng.normal(-80, 9, count) if name == "amplitude" else rng.integers(0, 4, count) * 20


@many_examples
@given(recordings(1), ORDERS, EXTRAS, dialects(), st.booleans(), st.booleans(), st.randoms())
def test_one_spike_a_row(folder, trains, order, extras, dialect, is_headed, is_named, random):
    times, ids = spike_list(trains, order)
    columns = {"time": times, "neuron": [f"n{x}" for x in ids] if is_named else ids}
    columns |= {name: extra_column(name, len(times)) for name in extras}
    frame = pd.DataFrame(columns)[random.sample(list(columns), len(columns))]
    frame.to_csv(folder / "spikes.csv", header=is_headed, **dialect)
    if is_headed or len(times) > 3:  # a few bare numbers can be anything
        assert_equal_or_refused(folder / "spikes.csv", trains, must_be_read=is_headed)


@many_examples
@given(recordings(1), ORDERS, st.sampled_from(["channel", "population", "trial", "mouse"]))
def test_ids_that_begin_again_are_never_merged(folder, trains, order, heading):
    times, ids = spike_list(trains, order)
    frame = pd.DataFrame({heading: ids // 2, "unit": ids % 2, "time": times})
    frame.to_csv(folder / "spikes.csv", index=False)
    with warnings.catch_warnings(action="ignore"):
        try:
            recording = js.read_spikes(folder / "spikes.csv", "ms")
        except ValueError as error:
            assert heading == "trial" and "trial" in str(error)
        else:
            assert len(recording) == len(trains)
    assert_equal_or_refused(
        folder / "spikes.csv", trains, must_be_read=True, neuron=[heading, "unit"]
    )


@many_examples
@given(recordings(), PADDING, st.sampled_from(["names", "numbers", "none"]), dialects(), EXTRAS)
def test_one_train_a_column(folder, trains, padding, header, dialect, extras):
    frame = pd.DataFrame(padded(trains, padding).T)
    if header == "names":
        frame.columns = [f"cell {x}" for x in frame.columns]
        frame = frame.assign(**{x: extra_column(x, len(frame)) for x in extras if x == "note"})
    frame.to_csv(folder / "spikes.csv", header=header != "none", **dialect)
    is_plain = header == "names" and np.isnan(padding) and frame.shape[1] > 1
    if len(frame) > 1 and (header == "names" or (len(trains[-1]) and len(trains) > 1)):
        assert_equal_or_refused(folder / "spikes.csv", trains, must_be_read=is_plain)


@many_examples
@given(recordings(), PADDING, st.booleans(), dialects())
def test_one_train_a_row(folder, trains, padding, is_headed, dialect):
    frame = pd.DataFrame(padded(trains, padding))
    frame.to_csv(folder / "spikes.csv", header=is_headed, **dialect)
    if min(frame.shape) > 1:  # or else it is just one train
        assert_equal_or_refused(folder / "spikes.csv", trains)


@many_examples
@given(recordings(), st.sampled_from([" ", ",", "\t"]), st.sampled_from(["", "cell{}", "{}"]))
def test_ragged_lines(folder, trains, separator, label):
    lines = [[label.format(x), *map(str, train)][not label :] for x, train in enumerate(trains)]
    (folder / "spikes.txt").write_text("".join(separator.join(x) + "\n" for x in lines))
    if max(map(len, trains)) > 1 and len(trains) > 1:
        assert_equal_or_refused(folder / "spikes.txt", trains)
        options = {"neuron": 1} if label else {}
        is_sure = len(trains[0]) > 0  # a name alone in the first line may be a title
        assert_equal_or_refused(
            folder / "spikes.txt", trains, must_be_read=is_sure, layout="rows", **options
        )


def save(folder, kind, **arrays):
    path = folder / f"spikes.{kind}"
    if kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        np.savez(path, **arrays) if kind == "npz" else scipy.io.savemat(path, arrays)
    return path


CONTAINERS = st.sampled_from(["npz", "mat", "h5"])


@many_examples
@given(recordings(), PADDING, st.booleans(), CONTAINERS)
def test_a_padded_matrix(folder, trains, padding, is_transposed, kind):
    matrix = padded(trains, padding)
    if matrix.shape[1] > 1:
        path = save(folder, kind, spikes=matrix.T if is_transposed else matrix)
        assert_equal_or_refused(path, trains)


@many_examples
@given(recordings(1), ORDERS, EXTRAS, st.booleans(), st.booleans(), CONTAINERS)
def test_a_matrix_of_spikes(folder, trains, order, extras, is_swapped, is_transposed, kind):
    columns = list(spike_list(trains, order))[:: -1 if is_swapped else 1]
    columns += [extra_column(x, len(columns[0])) for x in extras if x in ("amplitude", "depth")]
    matrix = np.column_stack(columns)
    if len(matrix) > 3:
        path = save(folder, kind, spikes=matrix.T if is_transposed else matrix)
        assert_equal_or_refused(path, trains)


@many_examples
@given(recordings(1), ORDERS, EXTRAS, CONTAINERS)
def test_times_beside_ids(folder, trains, order, extras, kind):
    times, ids = spike_list(trains, order)
    others = {x: extra_column(x, len(times)) for x in extras if x in ("amplitude", "depth")}
    assert_equal_or_refused(
        save(folder, kind, times=times, ids=ids, **others), trains, must_be_read=True
    )
    path = save(folder, kind, when=times, who=ids, **others)
    assert_equal_or_refused(path, trains, must_be_read=True, time="when", neuron="who")
