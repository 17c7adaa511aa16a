"""What the online rule trains: the weights, or any arrays that `trainable` can name.

The same numbers have three views: the network, what the optimiser sees, and the arrays of the
engine's neurons, by which each spike is differentiated. `OnlyWeights` and `NamedArrays` have the
same methods, which convert between those views. `OnlyWeights` documents them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._common.types import Time
from ..._engine.queue import SLACK
from ..._engine.window.assemble import TUNED_CHUNK, assemble
from ..._engine.window.potential import Neuron
from ..._model.layer import Layer
from ..._model.network import Network, Weights, weights_of, with_weights, within_masks
from ..trainable import constrain, names_in, on_its_side, paths_in

Layers = tuple[Neuron, ...]  # the neurons of each layer
ByArrays = tuple[tuple[Array, ...], ...]  # for each layer, derivatives by the `differentiated`

_HIGHEST_BIAS = 0.999  # as a share of the threshold: the rule needs silence without input


@dataclass(frozen=True)
class OnlyWeights:
    """The paper's case. The optimiser sees a tuple of matrices for each layer."""

    stamped = ("weights",)  # the constants that a spike keeps
    changes_neurons = False

    def of(self, network: Network) -> Weights:
        """What the optimiser sees."""
        return weights_of(network)

    def neurons(self, network: Network, memory: Time, earlier: Layers | None = None) -> Layers:
        """The engine's view of the network. It reuses what still holds of an `earlier` view."""
        if earlier is None:
            return _assembled(network)
        return tuple(
            eqx.tree_at(lambda x: tuple(y.weights for y in x.synaptic), neurons, weights)
            for neurons, weights in zip(earlier, weights_of(network))
        )

    def differentiated(self, neuron: Neuron) -> Neuron:
        """The neuron, with None for the arrays that need no derivative."""
        return _only(neuron, self.stamped)

    def gradient(self, network: Network, by_arrays: ByArrays) -> Weights:
        """The gradient for the optimiser, from that by the `differentiated` arrays."""
        return within_masks(network, by_arrays)

    def without_absent(self, gradient: Weights, initial: Weights) -> Weights:
        """Zeros the gradient of weights that began at zero: under `keep_sign`, no synapse."""
        return jax.tree.map(lambda x, weight: jnp.where(weight == 0, 0, x), gradient, initial)

    def apply(
        self, network: Network, stepped: Weights, initial: Weights, keep_sign: bool
    ) -> Network:
        """The network after an optimiser's step, made valid."""
        if keep_sign:
            stepped = jax.tree.map(on_its_side, stepped, initial)
        return with_weights(network, within_masks(network, stepped))


@dataclass(frozen=True)
class NamedArrays:
    """The optimiser sees the whole network, with a gradient of zero where it is not trained."""

    chosen: tuple[bool, ...]  # for each array of the network
    changes_neurons: bool  # whether more than weights and delays is trained

    @classmethod
    def named(cls, network: Network, names: Iterable[str]) -> "NamedArrays":
        spiking = Network(network.layers, network.memory)  # a readout has no part in the error
        paths = [x for x, name in zip(paths_in(spiking), names_in(spiking, names)) if name]
        chosen = tuple(path in paths for path in paths_in(network))
        return cls(chosen, not all(x.endswith((".weights", ".delays")) for x in paths))

    @property
    def stamped(self) -> tuple[str, ...]:
        return ("weights", "delays") + ("kernel", "landmarks") * self.changes_neurons

    def of(self, network: Network) -> Network:
        return network

    def neurons(self, network: Network, memory: Time, earlier: Layers | None = None) -> Layers:
        def of_layer(new: Neuron, old: Neuron) -> Neuron:
            if not self.changes_neurons:  # so the landmarks need not be found again
                *synaptic, ahp = (
                    replace(kept, weights=fresh.weights, delays=fresh.delays)
                    for kept, fresh in zip(old.pathways, new.pathways)
                )
                new = replace(old, synaptic=tuple(synaptic), ahp=ahp)
            # A spike may keep a longer delay, or a slower PSP, than the network now has.
            whole = jnp.full_like(new.threshold, memory + SLACK)
            far_reaching = (replace(x, reach=whole, longest_delay=whole) for x in new.synaptic)
            return replace(new, synaptic=tuple(far_reaching))

        assembled = _assembled(network)
        return tuple(map(of_layer, assembled, earlier or assembled))

    def differentiated(self, neuron: Neuron) -> Neuron:
        if not self.changes_neurons:
            return _only(neuron, self.stamped)
        some = _only(neuron, ("weights", "delays", "kernel"))
        ahp = replace(some.ahp, kernel=neuron.ahp.kernel)
        return replace(neuron, synaptic=some.synaptic, ahp=ahp)

    def gradient(self, network: Network, by_arrays: ByArrays) -> Network:
        def arrays(network: Network) -> ByArrays:
            return tuple(
                tuple(jax.tree.leaves(self.differentiated(x))) for x in _assembled(network)
            )

        _, pull_back = jax.vjp(arrays, network)
        (gradient,) = pull_back(by_arrays)
        return self._mixed(gradient, jax.tree.map(jnp.zeros_like, network))

    def without_absent(self, gradient: Network, initial: Network) -> Network:
        by_weights = OnlyWeights().without_absent(weights_of(gradient), weights_of(initial))
        return with_weights(gradient, by_weights)

    def apply(
        self, network: Network, stepped: Network, initial: Network, keep_sign: bool
    ) -> Network:
        def at_rest(layer: Layer) -> Layer:
            if layer.bias is None or not self.changes_neurons:
                return layer
            return _with_bias_under_threshold(layer)

        valid = constrain(self._mixed(stepped, network), initial, keep_sign)
        return eqx.tree_at(lambda x: x.layers, valid, tuple(map(at_rest, valid.layers)))

    def _mixed(self, trained: Network, others: Network) -> Network:
        """The chosen arrays of `trained`, and the rest from `others`."""
        leaves = zip(self.chosen, jax.tree.leaves(trained), jax.tree.leaves(others))
        mixed = [first if is_chosen else second for is_chosen, first, second in leaves]
        return jax.tree.unflatten(jax.tree.structure(others), mixed)


Parameters = OnlyWeights | NamedArrays


@partial(jax.jit, inline=True)  # traced once, for the shapes of a state and for its steps
def _assembled(network: Network) -> Layers:
    return tuple(
        assemble(
            x._with_bias_as_threshold(),
            network.memory,
            TUNED_CHUNK,
            together=x.recurrent is not None,
        )
        for x in network.layers
    )


def _only(neuron: Neuron, names: tuple[str, ...]) -> Neuron:
    """These constants of the synapses, and None for every other array."""
    blank = jax.tree.map(lambda _: None, neuron)
    synaptic = tuple(
        replace(empty, **{name: getattr(pathway, name) for name in names})
        for empty, pathway in zip(blank.synaptic, neuron.synaptic)
    )
    return replace(blank, synaptic=synaptic)


def _with_bias_under_threshold(layer: Layer) -> Layer:
    assert layer.bias is not None
    highest = _HIGHEST_BIAS * layer.threshold
    highest = highest if highest.shape == layer.bias.shape else highest.min()
    return eqx.tree_at(lambda x: x.bias, layer, jnp.minimum(layer.bias, highest))
