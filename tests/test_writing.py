"""`Recording` keeps its labels, and what is written comes back and replaces only what it should."""

import copy
import csv
import os
import pickle
import random
import stat
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxspike as js
from jaxspike._io.write import as_cell

pytestmark = pytest.mark.filterwarnings("error")
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX files")

AWKWARD = ["1", "1.0", "01", "-1", "A", "a", "sum", "a;b", "a;=1+1;", "nan", "NA", "", "ms", "µ"]
LABELS = (
    st.sampled_from(AWKWARD)
    | st.integers(0, 2**64).map(str)
    | st.text(""" \t\r\n"',;|#=-+@%`0a""", max_size=6)
    | st.text(max_size=4)
)
TIMES = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-2, 9).map(float)
SPANS = st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2).map(sorted), max_size=2)


@st.composite
def recordings(draw):
    labels = draw(st.lists(LABELS, min_size=1, max_size=4, unique=True) | st.just([0, 1, 2]))
    trains = [sorted(draw(st.lists(TIMES, max_size=4))) for _ in labels]
    observed = [draw(SPANS) for _ in labels] if draw(st.booleans()) else None
    return js.Recording(trains, labels, observed=observed)


def contents(recording):
    observed = recording.observed and [spans.tolist() for spans in recording.observed]
    return recording.labels, [train.tolist() for train in recording], observed


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("writing") / "spikes.csv"


@settings(max_examples=400)
@given(recordings())
@example(js.Recording([[5.0], [1.0], []], ["retina", "lgn", "cortex"]))
@example(js.Recording([[float(x)] for x in range(len(AWKWARD))], AWKWARD))
@example(js.Recording([[x / 7] for x in range(300)], [f"{x}.0" for x in range(300)]))
@example(js.Recording([[]]))
def test_what_is_written_comes_back_the_same(path, recording):
    js.write_spikes(path, recording)
    assert contents(js.read_spikes(path)) == contents(recording)


def test_other_programs_find_the_spikes(path):
    js.write_spikes(path, js.Recording([[5.0], [], [1.0]], [7, 3, 5], observed=[[(0, 9)]] * 3))
    spikes = pd.read_csv(path)[["neuron", "time_ms"]].dropna()
    assert spikes.to_numpy().tolist() == [[7, 5], [5, 1]]


@given(LABELS, st.sampled_from(",;\t|"))
@example("a;=1+1;", ";")
@example('a;"=1+1";', ";")
def test_no_label_becomes_a_formula_under_any_separator(label, separator):
    line = 'x,"' + as_cell(label).replace('"', '""') + '"'
    for cell in next(csv.reader([line], delimiter=separator)):
        assert not cell.strip().startswith(("=", "+", "-", "@")) or label[1:].isdigit()


@on_posix
def test_a_file_keeps_its_mode_and_a_link_its_target(tmp_path):
    target, link = tmp_path / "private.csv", tmp_path / "link.csv"
    target.touch(0o600)
    link.symlink_to(target)
    js.write_spikes(link, [[1.5]])
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600
    assert js.read_spikes(target)[0].tolist() == [1.5]
    assert sorted(os.listdir(tmp_path)) == ["link.csv", "private.csv"]


@on_posix
def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    js.write_spikes(pipe, [[1.5]])
    assert os.read(reader, 100) == b"neuron,time_ms\n0,1.5\n" and pipe.is_fifo()
    os.close(reader)


CHANGES = [
    lambda x: x.sort(key=len),
    lambda x: x.__delitem__(0),
    lambda x: x.pop(0),
    lambda x: x.reverse(),
    lambda x: x.insert(0, [1.0]),
    lambda x: x.__setitem__(slice(None), list(x)[::-1]),
    lambda x: random.Random(1).shuffle(x),
]


@pytest.mark.parametrize("change", CHANGES)
def test_trains_never_part_from_their_labels(change):
    recording = js.Recording([[1.0, 2.0], [3.0]], ["a", "b"])
    with pytest.raises(TypeError, match=r"recording\[labels\]"):
        change(recording)
    assert contents(recording) == (["a", "b"], [[1, 2], [3]], None)


def test_a_recording_can_be_copied_and_a_train_replaced():
    recording = js.Recording([[1.0], [3.0]], ["a", "b"], observed=[[(0, 5)], []])
    for other in (copy.copy(recording), pickle.loads(pickle.dumps(recording))):
        assert contents(other) == contents(recording)
        other[0] = other[0] + 1
        assert (other["a"].tolist(), recording["a"].tolist()) == ([2], [1])


def test_picking_by_labels_takes_one_look_at_each():
    class Label(str):
        comparisons = 0
        __hash__ = str.__hash__

        def __eq__(self, other):
            Label.comparisons += 1
            return str.__eq__(self, other)

    recording = js.Recording(np.arange(500.0)[:, None] + 2)
    picked = recording[[Label(x) for x in reversed(recording.labels)]]
    assert (picked[0].tolist(), Label.comparisons <= 500) == ([501], True)
