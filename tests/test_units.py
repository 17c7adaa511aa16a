"""Every argument that is a time gives the same result in seconds as in plain ms."""

import datetime

import jax
import numpy as np
import pytest
from helpers import assert_trains, neuron
from matplotlib.figure import Figure

import jaxspike as js
from jaxspike import kernels, losses, metrics

pq, neo = pytest.importorskip("quantities"), pytest.importorskip("neo")
pd, nap = pytest.importorskip("pandas"), pytest.importorskip("pynapple")

INPUTS, FIRED, WANTED = [[0.0, 20.0]], [[3.0, 21.0]], [[5.0]]


def run(duration=40.0):
    network = js.Network([js.Layer([[9.0]])], readout=js.Readout([[1.0]]))
    return js.simulate(network, INPUTS, duration, max_spikes=4)


def axis():
    return Figure().subplots()


def online(t):
    rule, inputs = js.OnlineRule(lag=t(2.0)), js.Spikes(INPUTS)
    return rule.step(rule.init(neuron()), inputs, js.Spikes(WANTED), t(40.0)).network


# Each use is given a function `t`, which puts a time in ms into the unit under test.
USES = {
    "Layer": lambda t: js.Layer([[1.0, 2.0]], t([0.25, 2.0]), refractory=t(3.0)),
    "Layer.lif": lambda t: js.Layer.lif([[1.0]], t(20.0), t(4.0), delays=t(2.0), refractory=t(1.0)),
    "Synapses": lambda t: js.Synapses([[1.0]], t(2.0)),
    "Readout": lambda t: js.Readout([[1.0]], t(20.0), t(4.0)),
    "Network": lambda t: js.Network([js.Layer([[1.0]])], t(250.0)).memory,
    "kernels": lambda t: [
        kernels.Alpha(t(2.0))(t([1.0, 4.0])),
        kernels.DoubleExponential(t(20.0), t(4.0)),
        kernels.ExponentialAHP(1.0, t(2.0)),
        kernels.MacGregor(tau=t(2.0)),
        kernels.Pulse(t(2.0), t(0.25)),
        kernels.Reset(1.0, t(2.0)),
        kernels.Custom(decay, tau=t(2.0)),
    ],
    "Term": lambda t: js.terms.Term([[[1.0]]], max, resolution=t(0.25)).resolution,
    "Spikes": lambda t: [js.Spikes([t([1.0, 2.0]), t([3.0, 4.0])]), js.Spikes([[t(1.0), t(2.0)]])],
    "from_trains": lambda t: js.Spikes.from_trains([t([1.0, 2.0]), [t(3.0)]]),
    "Events": lambda t: js.Events(t([1.0, 2.0]), [0, 1], 2),
    "from_trials": lambda t: js.Events.from_trials([(t([1.0, 2.0]), [0, 1])], 2),
    "simulate": lambda t: run(t(40.0)).output,
    "readout": lambda t: [run().readout.mean(t(20.0)), run().readout.at(t([4.0, 8.0]))],
    "potential": lambda t: js.potential(neuron(), INPUTS, t([4.0, 8.0]), spiking=False),
    "shortfall": lambda t: js.shortfall(neuron(), INPUTS, run(1.0), t([0.75, 1.0])),
    "predict": lambda t: js.Model(neuron()).predict(INPUTS, t(40.0))[0],
    "encode_latency": lambda t: js.encode_latency([0.5], t(20.0)),
    "poisson": lambda t: js.experiments.poisson(1, t(500.0)),
    "impact_error": lambda t: losses.impact_error(
        FIRED, WANTED, t(40.0), horizon=t(125.0), memory=t(250.0)
    ),
    "van_rossum": lambda t: losses.van_rossum(FIRED, WANTED, t(20.0), tau=t(4.0)),
    "first_spike": lambda t: losses.first_spike_cross_entropy([[3.0], []], 0, t(8.0), tau=t(4.0)),
    "rate_penalty": lambda t: losses.rate_penalty(FIRED, t(40.0), high=10.0),
    "gamma": lambda t: metrics.coincidence_factor(t(FIRED[0]), t(WANTED[0]), t(500.0), t(4.0)),
    "analytic": lambda t: js.analytic.error_gradient(
        t(FIRED[0]), t(WANTED[0]), t(40.0), horizon=t(125.0), memory=t(250.0)
    ),
    "to_neo": lambda t: float(js.to_neo(FIRED, t(40.0))[0].t_stop),
    "raster": lambda t: js.plot.raster(FIRED, axis(), window=(t(2.0), t(8.0))).get_xlim(),
}
SLOW_USES = {
    "OnlineRule": online,
    "learn": lambda t: js.learn(neuron(), INPUTS, WANTED, t(40.0), lag=t(2.0)).network,
    "scale_to_rate": lambda t: js.scale_to_rate(neuron(), INPUTS, t(40.0), 50.0),
    "check_gradient": lambda t: js.check_gradient(neuron(), INPUTS, t(40.0), WANTED).rows[0][1:4],
    "plot.potential": lambda t: js.plot.potential(neuron(), INPUTS, t(40.0), axis()).get_xlim(),
}


def decay(age, tau):
    return age * jax.numpy.exp(-age / tau)


def seconds(ms):
    return np.divide(ms, 1000) * pq.s


def timedeltas(ms):
    return np.multiply(ms, 1000).astype("timedelta64[us]")


@pytest.mark.parametrize(
    "use",
    [
        *(pytest.param(x, id=name) for name, x in USES.items()),
        *(pytest.param(x, id=name, marks=pytest.mark.slow) for name, x in SLOW_USES.items()),
    ],
)
def test_a_time_honours_its_unit(use):
    expected = jax.tree.leaves(use(lambda ms: ms))
    assert any(np.any(x) for x in expected)
    for with_unit in (seconds, timedeltas):
        for ours, theirs in zip(jax.tree.leaves(use(with_unit)), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_a_rate_honours_its_unit():
    poisson = js.experiments.poisson
    assert_trains(poisson(1, 100.0, 0.25 * pq.kHz), poisson(1, 100.0, 250.0), 0)
    penalties = (losses.rate_penalty(FIRED, 40.0, high=x) for x in (0.01 * pq.kHz, 10.0))
    assert next(penalties) == next(penalties) == 40**2
    assert metrics.victor_purpura([1.0], [3.0], 1 / (0.01 * pq.s)) == pytest.approx(0.2)


class Tagged(np.ndarray):
    """As astropy, pint and unyt mark their arrays."""

    unit = "s"


@pytest.mark.parametrize(
    "train",
    [
        neo.SpikeTrain([0.0015, 2.0], units="s", t_stop=3),
        np.array([1500, 2_000_000], "timedelta64[us]"),
        pd.to_timedelta([0.0015, 2.0], unit="s"),
        pd.Series(pd.to_timedelta([0.0015, 2.0], unit="s")),
        [pd.Timedelta("1.5ms"), datetime.timedelta(seconds=2)],
        np.array([1.5 * pq.ms, pd.Timedelta("2s")], object),
        np.ma.array([0.0, 1.5, 2000.0, np.nan], mask=[True, False, False, True]),
        np.ma.array(np.array([1500, 0, 2_000_000], "timedelta64[us]"), mask=[False, True, False]),
        [1.5, np.ma.masked, 2000.0],
        nap.Ts(np.array([0.0015, 2.0])),
        np.array([0.0015, 2.0]).view(Tagged),
    ],
)
def test_kinds_of_train(train):
    sources = np.zeros(len(train), int)
    for trains in (
        js.Recording([train]),
        js.Spikes([train]).to_trains(),
        js.Events(train, sources, 1).to_trains(),
        js.Events.from_trials([(train, sources)], 1)[0].to_trains(),
    ):
        assert_trains(trains, [[1.5, 2000.0]], 1e-9)


def test_the_trains_of_a_neo_segment():
    segment = neo.Segment()
    for time in (0.5, 2.0):
        segment.spiketrains.append(neo.SpikeTrain([time], units="s", t_stop=3))
    for trains in (js.Recording(segment), js.Spikes(segment.spiketrains).to_trains()):
        assert_trains(trains, [[500.0], [2000.0]], 0)


def test_a_masked_matrix_is_padded_trains():
    padded = np.ma.masked_equal([[1.5, 2.5], [4.0, 0.0], [0.0, 0.0]], 0)
    for trains in (js.Recording(padded), js.Spikes(padded).to_trains()):
        assert_trains(trains, [[1.5, 2.5], [4.0], []], 0)


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: js.Layer([[1.0]], 2 * pq.mV), "delays has the unit mV"),
        (lambda: js.Layer(np.ma.masked_equal([[1.0, 0.0]], 0)), "weights has masked values"),
        (lambda: js.Layer([[np.timedelta64(1, "ms")]]), "weights must be real numbers"),
        (lambda: js.Recording([np.array(["2020-01-01"], "datetime64[s]")]), "subtract the time"),
        (lambda: js.Recording([np.array([3], "timedelta64[M]")]), "length in ms is not defined"),
        pytest.param(
            lambda: js.Recording([np.array([3], "timedelta64")]),
            "length in ms is not defined",
            # NumPy 2.5 deprecates a timedelta without a unit, but users can still make one.
            marks=pytest.mark.filterwarnings("ignore::DeprecationWarning"),
        ),
        (lambda: js.Recording(neo.Block()), r"block\.segments\[0\]"),
        (lambda: js.Recording(neo.AnalogSignal([1.0], "mV", sampling_rate=pq.Hz)), "no spike"),
        (lambda: js.read_spikes(nap.IntervalSet(0, 1)), "pass a TsGroup"),
        (lambda: js.Recording([nap.IntervalSet(0, 1)]), "pass a Ts"),
        (lambda: js.predict(neuron(), INPUTS, "long"), "duration must be one number"),
    ],
)
def test_what_is_no_time_is_refused(use, cause):
    with pytest.raises(ValueError, match=cause):
        use()


def test_a_series_with_values_is_a_train_only_as_a_member_of_a_group():
    series = nap.Tsd(np.array([0.1, 0.2]), np.array([4, 7]))
    with pytest.raises(ValueError, match=r"to_tsgroup\(\).*nap.Ts"):
        js.Recording(series)
    assert_trains(js.Recording(nap.TsGroup({3: series})), [[100.0, 200.0]], 1e-9)
