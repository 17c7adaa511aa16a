"""Networks of NEST's precise LIF neuron, on one thread. Only `Simulate` is timed."""

import time
from collections.abc import Callable
from typing import Any

import nest
import numpy as np
from serving import serve


def population(load: dict[str, Any]) -> Callable[[], Any]:
    def work() -> dict[str, Any]:
        nest.ResetKernel()
        # NEST's shortest refractory period is one step of its grid.
        nest.set(resolution=float(load["refractory"]), local_num_threads=1)
        tau_mem, tau_syn, weights = float(load["tau_mem"]), float(load["tau_syn"]), load["weights"]
        constants = {"tau_m": tau_mem, "C_m": tau_mem, "tau_syn_ex": tau_syn, "tau_syn_in": tau_syn}
        levels = {"E_L": 0.0, "V_m": 0.0, "V_reset": 0.0, "V_th": 1.0, "t_ref": nest.resolution}
        neurons = nest.Create("iaf_psc_exp_ps", len(weights), constants | levels)
        trains = [
            {"spike_times": x[x < np.inf].astype(float), "precise_times": True}
            for x in load["inputs"]
        ]
        sources = nest.Create("spike_generator", len(trains), trains)
        synapses = {"weight": weights.astype(float), "delay": float(load["delays"])}
        nest.Connect(sources, neurons, "all_to_all", synapses)
        return simulate(neurons, float(load["duration"]))

    return work


def balanced(load: dict[str, Any]) -> Callable[[], Any]:
    def work() -> dict[str, Any]:
        nest.ResetKernel()
        nest.set(resolution=0.1, local_num_threads=1)
        tau_mem, (rows, columns) = float(load["tau_mem"]), load["places"]
        constants = {"tau_m": tau_mem, "C_m": tau_mem, "t_ref": float(load["refractory"])}
        constants |= dict(zip(("tau_syn_ex", "tau_syn_in"), load["tau_syn"].tolist()))
        levels = {"E_L": 0.0, "V_m": 0.0, "V_reset": 0.0, "V_th": float(load["threshold"])}
        levels["I_e"] = float(load["bias"])
        neurons = nest.Create("iaf_psc_exp_ps", len(load["kicks"]), constants | levels)
        kicks = [{"spike_times": [x], "precise_times": True} for x in load["kicks"].tolist()]
        kick = {"weight": float(load["weights"][2]), "delay": float(load["delay"])}
        nest.Connect(nest.Create("spike_generator", len(kicks), kicks), neurons, "one_to_one", kick)
        weights = load["weights"][(columns >= load["excitatory"]).astype(int)]
        synapses = {"weight": weights, "delay": np.full(len(rows), load["delay"])}
        nest.Connect(columns.astype(int) + 1, rows.astype(int) + 1, "one_to_one", synapses)
        return simulate(neurons, float(load["duration"]))

    return work


def simulate(neurons: Any, duration: float) -> dict[str, Any]:
    recorder = nest.Create("spike_recorder")
    nest.Connect(neurons, recorder)
    start = time.perf_counter()
    nest.Simulate(duration)
    seconds, events = time.perf_counter() - start, recorder.events
    fired = [np.sort(events["times"][events["senders"] == x]) for x in neurons.tolist()]
    capacity = max(map(len, fired))
    padded = [np.pad(x, (0, capacity - len(x)), constant_values=np.inf) for x in fired]
    return {"seconds": seconds, "spikes": padded}


nest.verbosity = nest.VerbosityLevel.ERROR
serve(population=population, balanced=balanced)
