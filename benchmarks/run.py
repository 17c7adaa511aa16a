"""Times jaxspike beside its peers and beside itself. Prints a table, and writes JSON.

    python benchmarks/run.py [PART ...] [--out FILE]

Every ratio is the median over rounds in which both sides ran in turn on the same cores. Linux only.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import workloads
from sides import Side, Timing, time_in_turn
from workers import reference

import jaxspike as js
from jaxspike._bench.table import LABELS
from jaxspike._bench.trials import custom_kernel, speech

Rows = Iterator[dict[str, Any]]
ONLINE = {"pairs": 32, "updates": 10_000}


def ours(task: str, workload: dict[str, Any], cores: int = 1) -> Side:
    return Side("jaxspike", task, workload, cores)


def ratio(name: str, over: Timing, under: Timing, **more: Any) -> dict[str, Any]:
    ratios = over.seconds / under.seconds
    return {
        "name": name,
        "value": np.median(ratios),
        "range": [ratios.min(), ratios.max()],
        "seconds": [np.median(x.seconds) for x in (over, under)],
        "first_call_seconds": [over.first_call, under.first_call],
    } | more


def require_agreement(peer: str, theirs: np.ndarray, mine: np.ndarray, tolerance: float) -> float:
    """The largest difference between two sets of first spikes, in ms."""
    fired = np.isfinite(mine)
    difference = np.abs(theirs[fired] - mine[fired]).max()
    if not difference <= tolerance or np.isfinite(theirs[~fired]).any():
        raise SystemExit(f"{peer} does not do the same work: spikes differ by {difference:g} ms")
    return float(difference)


def online() -> Rows:
    if not reference.is_there():
        print("no C baseline: JAXSPIKE_SHARED is not set", file=sys.stderr)
        return
    mine, theirs = time_in_turn(ours("online", ONLINE), Side("c", "online", ONLINE))
    rates = [ONLINE["pairs"] * ONLINE["updates"] / np.median(x.seconds) for x in (theirs, mine)]
    yield ratio("online rule, speed over the C baseline's", theirs, mine, updates_per_second=rates)


def papers_rule() -> Rows:
    """The table of `jaxspike bench`, in a fresh process on one core."""
    command = [sys.executable, "-m", "jaxspike", "bench", "--json"]
    core = {min(os.sched_getaffinity(0))}
    printed = subprocess.check_output(command, preexec_fn=lambda: os.sched_setaffinity(0, core))
    numbers = json.loads(printed)
    for name, label in LABELS.items():
        if name in numbers:
            yield {"name": label, "value": numbers[name]}


def beside_the_grid(name: str, mine: Timing, grid: Timing) -> dict[str, Any]:
    counts = [float(x.spikes.sum(1).mean()) for x in (mine, grid)]
    if not 0.8 < counts[0] / counts[1] < 1.25:
        raise SystemExit(f"the grid does not do the same work: {counts} spikes a trial")
    return ratio(f"{name}, time over the grid's", mine, grid, spikes_a_trial=counts)


def trials() -> Rows:
    load = speech()._asdict()
    grid, mine, by_all = time_in_turn(
        Side("grid", "trials", load), ours("trials", load), ours("trials_by_all", load)
    )
    yield beside_the_grid("700-256-20 gradient", mine, grid)
    yield beside_the_grid("by every array", by_all, grid)
    yield {"name": "the first call, over the grid's", "value": mine.first_call / grid.first_call}
    yield {"name": "700-256-20 gradient, peak MB", "value": mine.peak_mb}


def crossover() -> Rows:
    """Changes one size at a time, to find where the grid is faster."""
    loads = {
        "784-350-10": workloads.images(),
        "32 hidden neurons": speech(hidden=32),
        "1,024 hidden neurons": speech(hidden=1024),
        "4 times the input spikes": workloads.more_inputs(4),
        "16 times the input spikes": workloads.more_inputs(16),
        "4 times the weights": workloads.more_output(4),
        "16 times the weights": workloads.more_output(16),
        "a delay on each synapse": workloads.with_delays(30.0),
        "a custom kernel, 10-4-20": custom_kernel(10, 4),
        "a custom kernel, 30-16-20": custom_kernel(30, 16),
        "a custom kernel, 100-64-20": custom_kernel(100, 64),
    }
    for name, load in loads.items():
        sides = ours("trials", load._asdict()), Side("grid", "trials", load._asdict())
        yield beside_the_grid(name, *time_in_turn(*sides, rounds=3))


def classifier() -> Rows:
    load = workloads.classifier()
    peers = [Side(tool, "classifier", load) for tool in ("jaxsnn", "eventax")]
    mine, forward, *others = time_in_turn(
        ours("classifier", load), ours("classifier_forward", load), *peers
    )
    for peer, theirs, tolerance in zip(peers, others, (0.001, 0.05)):
        difference = require_agreement(peer.tool, theirs.spikes, mine.spikes, tolerance)
        yield ratio(
            f"LIF 5-120-3 gradient, speed over {peer.tool}'s",
            theirs,
            mine,
            spikes_differ_ms=difference,
        )
    yield ratio("LIF 5-120-3, gradient over forward pass", mine, forward)


def population() -> Rows:
    load = workloads.population()
    tasks = ("population", "population_jit", "population_gradient")
    theirs, mine, jitted, gradient = time_in_turn(
        Side("nest", "population", load), *(ours(x, load) for x in tasks)
    )
    # After a first spike the two differ, because NEST holds the potential for one step.
    trains = [[row[row < np.inf] for row in x.spikes] for x in (theirs, mine)]
    agreement = {
        "first_spikes_differ_ms": require_agreement(
            "NEST", theirs.spikes[:, 0], mine.spikes[:, 0], 0.01
        ),
        "spikes": [sum(map(len, x)) for x in trains],
        "coincidence_within_half_a_ms": np.mean(
            [js.metrics.coincidence_factor(*x, load["duration"], 0.5) for x in zip(*trains)]
        ),
    }
    yield ratio("100 LIF neurons for 10 s, speed over NEST's", theirs, mine, **agreement)
    yield ratio("the same inside a plain jax.jit", theirs, jitted)
    yield ratio("100 LIF neurons, gradient over forward pass", gradient, jitted)


def sparse() -> Rows:
    load = workloads.sparse()
    mine, masked = time_in_turn(ours("sparse", load), ours("masked", load))
    counts = [int(x.spikes.sum()) for x in (mine, masked)]
    if not 0.98 < counts[0] / counts[1] < 1.02:
        raise SystemExit(f"the masked layer does not do the same work: {counts} spikes")
    yield ratio("10,000 neurons at 1%, time over a masked layer's", mine, masked, spikes=counts)
    yield {"name": "the same, peak MB", "value": mine.peak_mb, "masked": masked.peak_mb}
    sides = (ours("sparse", workloads.sparse(x)) for x in (1000, 10_000, 100_000))
    small, usual, large = time_in_turn(*sides)
    yield ratio("time for 10,000 neurons over 1,000", usual, small)
    yield ratio("time for 100,000 neurons over 10,000", large, usual, peak_mb=large.peak_mb)


def balanced() -> Rows:
    for delay in 1.0, 0.1:
        load = workloads.balanced(delay)
        theirs, mine = time_in_turn(
            Side("nest", "balanced", load), ours("balanced", load), rounds=3
        )
        # The network is chaotic, so only its first spikes can agree.
        first = [np.where(mine.spikes[:, 0] < 30, x.spikes[:, 0], np.inf) for x in (theirs, mine)]
        yield ratio(
            f"4,000 neurons, delays of {delay:g} ms, speed over NEST's",
            theirs,
            mine,
            first_spikes_differ_ms=require_agreement("NEST", *first, 0.01),
            spikes=[int(np.isfinite(x.spikes).sum()) for x in (theirs, mine)],
        )


def convolutional() -> Rows:
    if not reference.is_there():
        print("no N-MNIST: JAXSPIKE_SHARED is not set", file=sys.stderr)
        return
    for rate in 10.0, 40.0:
        load = workloads.convolutional(rate=rate)
        sides = ours("convolutional", load), Side("grid", "convolutional", load)
        yield beside_the_grid(f"two convolutions at {rate:g} Hz", *time_in_turn(*sides, rounds=3))


def cores() -> Rows:
    if len(os.sched_getaffinity(0)) > 1:
        sides = (ours("trials", speech()._asdict(), x) for x in (1, 2))
        yield ratio("700-256-20 gradient, two cores over one", *time_in_turn(*sides, rounds=9))
        load = ONLINE | {"pairs": 64}
        yield ratio(
            "online rule, two cores over one",
            *time_in_turn(*(ours("online", load, x) for x in (1, 2))),
        )


def scaling() -> Rows:
    small = {"inputs": 100, "neurons": 100, "duration": 10_000.0}
    for task in ("population_jit", "population_gradient"):
        loads = [small, *(small | {name: 10 * size} for name, size in small.items())]
        usual, *larger = time_in_turn(*(ours(task, workloads.population(**x)) for x in loads))
        for name, timing in zip(small, larger):
            yield ratio(f"{task}, time for 10 times the {name}", timing, usual)
    batches = (ours("classifier", workloads.classifier(batch=x)) for x in (640, 64))
    yield ratio(
        "classifier gradient, time for 10 times the batch", *time_in_turn(*batches, rounds=3)
    )


def errors() -> Rows:
    for task in ("impact_error", "summed_impact_error"):
        timings = time_in_turn(*(ours(task, {"duration": x}) for x in (100_000.0, 10_000.0)))
        yield ratio(f"{task}, time for 10 times the duration", *timings)


def fitting() -> Rows:
    if not reference.is_there():
        print("no GLM: JAXSPIKE_SHARED is not set", file=sys.stderr)
        return
    load, count = workloads.recorded_cell(), len(os.sched_getaffinity(0))
    mine, theirs = time_in_turn(ours("fit", load, count), Side("glm", "fit", load, count), rounds=2)
    scores, peaks = [float(x.spikes) for x in (mine, theirs)], [mine.peak_mb, theirs.peak_mb]
    yield ratio("fit of 100 inputs, time over a GLM's", mine, theirs, gammas=scores)
    yield {
        "name": "the same, peak memory over the GLM's",
        "value": peaks[0] / peaks[1],
        "mb": peaks,
    }
    (longer,) = time_in_turn(ours("fit", workloads.recorded_cell(10), count), rounds=0)
    yield {
        "name": "fit, first call for 10 times the duration",
        "value": longer.first_call / mine.first_call,
    }


def memory() -> Rows:
    for hours in (1, 10):
        (long,) = time_in_turn(
            ours("learning", {"sizes": [10, 1], "duration": hours * 3.6e6}), rounds=0
        )
        yield {"name": f"learn for {hours} h, MB gained while it runs", "value": long.gained_mb}


def reading() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        load = workloads.table(Path(folder, "spikes.csv"))
        for count in sorted({1, len(os.sched_getaffinity(0))}):
            sides = ours("table", load, count), Side("pandas", "table", load, count)
            mine, theirs = time_in_turn(*sides, rounds=40)  # page faults make single reads erratic
            if mine.spikes != theirs.spikes:
                raise SystemExit("pandas does not read as many rows")
            yield ratio(f"10 million rows on {count} cores, time over pandas'", mine, theirs)
        peaks = [mine.peak_mb, theirs.peak_mb]
        yield {
            "name": "the same, peak memory over pandas'",
            "value": peaks[0] / peaks[1],
            "mb": peaks,
        }


def compilation() -> Rows:
    sides = {
        "simulate": ours("population", workloads.population(duration=100.0)),
        "learn, 10-1": ours("learning", {"sizes": [10, 1], "duration": 1000.0}),
        "learn, 5-5-1": ours("learning", {"sizes": [5, 5, 1], "duration": 1000.0}),
    }
    for name, side in sides.items():
        yield {
            "name": f"first call of {name}, s",
            "value": time_in_turn(side, rounds=0)[0].first_call,
        }


_ENGINE = trials, crossover, online, papers_rule, classifier, population, cores, scaling
_SHAPES = sparse, balanced, convolutional
PARTS = {x.__name__: x for x in (*_ENGINE, *_SHAPES, errors, fitting, memory, reading, compilation)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--out", type=Path, default=Path("out/benchmark.json"))
    options, rows = parser.parse_args(), []
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    print(f"{'':62}{'value':>9}  {'range':14}first calls (s)")
    for part in options.parts or PARTS:
        for row in PARTS[part]():
            limits = "{:.2f} to {:.2f}".format(*row["range"]) if "range" in row else ""
            first = ", ".join(f"{x:.1f}" for x in row.get("first_call_seconds", ()))
            print(f"{row['name']:62}{row['value']:9.2f}  {limits:14}{first}", flush=True)
            rows.append(row)
            options.out.write_text(json.dumps({"jaxspike": js.__version__, "rows": rows}, indent=1))


if __name__ == "__main__":
    main()
