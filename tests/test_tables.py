"""`read_spikes`, on text tables in many dialects."""

import subprocess
import sys
import unicodedata

import numpy as np
import pytest
from helpers import assert_trains
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspike as js

TRAINS = [[1.5, 1200.0], [2.25, 7.0, 30.5]]
ROWS = "1.5,0\n2.25,1\n7,1\n30.5,1\n1200,0\n"
SWAPPED = "0,1.5\n0,1200\n1,2.25\n1,7\n1,30.5\n"
TABLE = "time,neuron\n" + ROWS


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "spikes.csv"

    def read(content, unit="ms", **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_spikes(path, unit, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        ROWS,
        SWAPPED,
        "neuron,time\n" + SWAPPED,
        " Spike Time , Unit ID \n" + ROWS.replace(",", " , "),
        "Recording of 3 May, cell 2\n\n" + TABLE,
        "time,neuron\nms,\n" + ROWS,
        TABLE.replace("1.5", "１．５"),
        "Session 12\n" + ROWS,
        "My own spikes\n" + ROWS.replace(",", " "),
        "Exported; do not edit,\n,\n" + TABLE,
        "# a comment, with commas\n" + TABLE.replace("7,1\n", "7,1  # odd\n# another\n"),
        "# time neuron\n" + ROWS.replace(",", " "),
        "\ufeff" + TABLE,
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-be"),
        ("Mesure d'été\n" + TABLE).encode("cp1252"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "   "),
        TABLE.replace(",", "|"),
        TABLE.replace(",", ";").replace(".", ","),
        ROWS.replace(",", ";").replace(".", ","),
        "sep=;\n" + TABLE.replace(",", ";"),
        'time,neuron\n"1,5",0\n"2,25",1\n7,1\n"30,5",1\n1200,0\n',
        TABLE.replace("\n", "\n\n") + ",\n",
        ROWS.replace("\n", "\n\n"),
        TABLE.replace("\n", ",\n"),
        TABLE.replace("1200", "1.2E+03").replace(",1\n", ",1.0\n"),
        ",time,neuron\n0,1.5,0\n1,2.25,1\n2,7,1\n3,30.5,1\n4,1200,0\n",
        "time,amplitude,neuron\n" + ROWS.replace(",", ",-3.5,"),
        "# NEST version: 3.8\n# RecordingBackendASCII version: 2\nsender\ttime_ms\n"
        + SWAPPED.replace(",", "\t"),
        ",time\n" + SWAPPED,
        "```csv\n" + TABLE + "```\n",
        "1.5 1200\n2.25 7 30.5\n",
        "1.5,2.25\n1200,7\n,30.5\n",
        "0,1\n1.5,2.25\n1200,7\n,30.5\n".replace("0,1\n", "cell a,cell b\n"),
    ],
)
@pytest.mark.filterwarnings("error", "ignore:.*not used. 'amplitude'")
def test_the_same_trains(read, content):
    assert_trains(read(content), TRAINS, 0)


@pytest.mark.parametrize(
    ("heading", "scale"),
    [("time_s", 1000), ("Time (ms)", 1), ("t [us]", 1e-3), ("TIME (µs)", 1e-3), ("timeSec", 1000)],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_a_heading_gives_the_unit(read, heading, scale, separator):
    content = f"{heading},neuron\n{ROWS}".replace(",", separator)
    assert_trains(read(content, None), [np.multiply(x, scale) for x in TRAINS], 1e-12)
    with pytest.raises(ValueError, match="unit given"):
        read(content, "s" if scale != 1000 else "ms")


def test_empty_trains_keep_their_index(read):
    assert_trains(read("\n1 5 9\n\n2 3\n\n"), [[], [1, 5, 9], [], [2, 3], []], 0)
    assert_trains(read("a,b,c\n1,,2\n3,,\n"), [[1, 3], [], [2]], 0)
    assert_trains(read("3,,2\n4,,\n"), [[3, 4], [], [2]], 0)
    assert_trains(read("time_ms\n"), [[]], 0)


def test_one_train(read):
    for content in ("-3.5\n2\n", "-3.5 2 \n".replace("2", "2.5"), "time\n-3,5\n2\n"):
        assert read(content)[0][0] == -3.5
        assert len(read(content)) == 1
        assert read(content)[0].flags.writeable


@pytest.mark.parametrize(
    "ids", [("1", "2"), ("7", "30"), ("n2", "n10"), ("#1", "#b"), ("=1+1", "left, deep")]
)
def test_labels_are_kept(read, ids, tmp_path):
    js.write_spikes(tmp_path / "out.csv", js.Recording(TRAINS, ids))
    written = (tmp_path / "out.csv").read_text()
    assert '\n"=' not in written and "\n=" not in written
    for content in (written, written.split("\n", 1)[1]):
        assert read(content).labels == list(ids)
        assert_trains(read(content), TRAINS, 0)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("Dear reader,\nthis is\na letter\nand no table\n", "no line of it"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "neither text"),
        (TABLE + "oops,1\n", "line 7: 'oops'"),
        (TABLE + "44.5\n", "line 7 has no neuron"),
        (TABLE + "nan,1\n", "line 7 has no time"),
        (TABLE + "#DIV/0!,1\n", "line 7: '#DIV/0!'"),
        ("neuron,time\na,oops\nb,1.5\n", "line 2: 'oops'"),
        ("neuron,time\nleft,1.5\nLeft,2.5\n", "may be one neuron"),
        ("neuron,time\nleft,1.5\nTotal,1.5\n", "summary"),
        (",time\n0,1.5\n1,2.5\n0,7.5\n", "may tell trains apart"),
        (TABLE + "inf,1\n", "infinite"),
        ("time (min),neuron\n" + ROWS, "not in s, ms or us"),
        ("time,voltage\n" + ROWS, "samples of 'voltage'"),
        ("x,y\n" + ROWS, "holds ids"),
        ("1.5 2.5\n3.5 4.5\n", "rows or columns"),
        ("time;neuron\n1,200;0\n", "decimals or thousands"),
    ],
)
def test_a_refusal_names_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


@pytest.mark.parametrize("name", ["Zoë", "µ1", "β2", "釜坎", "n°3"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
def test_a_short_text_is_not_taken_for_another_encoding(read, name, encoding):
    (label,) = read(f"time,neuron\n1.5,{name}\n".encode(encoding)).labels
    assert label == unicodedata.normalize("NFKC", name)


@pytest.mark.parametrize("separator", [" ", ","])
def test_very_long_lines(read, separator):
    rng = np.random.default_rng(0)
    trains = [np.sort(rng.uniform(0, 1e5, count)) for count in (5000, 3, 0, 2500)]
    lines = [separator.join(map(repr, train.tolist())) for train in trains]
    assert_trains(read("\n".join(lines)), trains, 0)
    named = "\n".join(f"n{index}{separator}{line}" for index, line in enumerate(lines))
    assert_trains(read(named), trains, 0)
    ids = np.arange(5000) % 3
    pairs = f"{lines[0]}\n{separator.join(map(str, ids))}\n"
    assert_trains(read(pairs), [trains[0][ids == x] for x in range(3)], 0)
    with pytest.raises(ValueError, match="line 1: 'oops'"):
        read(f"{lines[0]}{separator}oops\n{lines[1]}\n")


def test_a_line_may_be_longer_than_all_at_the_top(read):
    trains = [[x + 0.5, x + 900.5][: 1 + x % 2] for x in range(400)] + [np.arange(3000) + 0.5]
    assert_trains(read("".join(" ".join(map(str, x)) + "\n" for x in trains)), trains, 0)
    with pytest.raises(ValueError, match="line 402 has more cells"):
        read("time,neuron\n" + "1.5,0\n" * 400 + "2.5,0,7\n")


@pytest.mark.parametrize(
    ("last", "cause"),
    [("2.5,1,7", "has more cells"), ("oops,1", ": 'oops'"), ("2.5,", "has no neuron")],
)
def test_a_fault_is_found_at_the_end_of_a_large_file(read, last, cause):
    rows = "".join(f"{x}.25,{x % 7}\n" for x in range(10**6, 10**6 + 500_000))
    with pytest.raises(ValueError, match=f"line 500002 ?{cause}"):
        read(f"time,neuron\n{rows}{last}\n")


def test_a_unit_is_never_guessed(read):
    with pytest.raises(ValueError, match="--unit"):
        read(TABLE, None)


def test_a_layout_settles_an_ambiguity(read):
    assert_trains(read("1.5 2.5\n3.5 4.5\n", layout="rows"), [[1.5, 2.5], [3.5, 4.5]], 0)
    assert_trains(read("1.5 2.5\n3.5 4.5\n", layout="columns"), [[1.5, 3.5], [2.5, 4.5]], 0)
    assert_trains(read("x,y\n" + ROWS, layout="time,neuron"), TRAINS, 0)


def test_pandas_is_not_imported_until_a_table_is_read():
    program = "import sys, jaxspike; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


PIECES = ["1", "2.5", "-", "e", ",", ";", "\t", " ", "\n", "\n", '"', "#", "time", "neuron", "nan"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=1500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=24).map("".join) | st.binary(max_size=40),
    st.sampled_from([None, None, "time,neuron", "rows", "columns"]),
)
def test_any_text_gives_trains_or_a_reason(read, content, layout):
    try:
        trains = read(content, layout=layout)
    except ValueError as error:
        assert type(error.__cause__) is ValueError or isinstance(content, bytes)
    else:
        assert all(np.isfinite(train).all() and (np.diff(train) >= 0).all() for train in trains)
