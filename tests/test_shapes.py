"""The shapes that the annotations promise are those that the engine has when JAX traces it.

jaxtyping's own import hook would see no field of a `NamedTuple`, and would refuse the placeholders
that JAX and optax put into pytrees. So this watches the calls, and checks just the JAX arrays.
"""

import gc
import sys
from contextlib import nullcontext
from types import FunctionType, UnionType
from typing import NamedTuple, Union, get_args, get_origin

import jax
import jax.numpy as jnp
import pytest
from helpers import accelerator, spikes
from jaxtyping import AbstractArray, Float, jaxtyped

import jaxspike as js


def shapes_in(annotation):
    if get_origin(annotation) in (Union, UnionType):
        return [shape for option in get_args(annotation) for shape in shapes_in(option)]
    is_shape = isinstance(annotation, type) and issubclass(annotation, AbstractArray)
    return [annotation] if is_shape else []


def is_array(value):
    """JAX's stand-in for the derivative of an integer does not count."""
    return isinstance(value, jax.Array) and value.dtype != jax.dtypes.float0


class Watcher:
    """Checks the arguments and the result of each call into a package, and their fields."""

    def __init__(self, package):
        self.package, self.calls, self.checked, self.misfits = package, [], set(), {}
        self.annotations = {
            function.__code__: function.__annotations__
            for function in gc.get_objects()
            if type(function) is FunctionType
            and function.__globals__.get("__name__", "").startswith(package)
        }

    def run(self, program):
        jax.clear_caches()  # a function that is traced already would not be called
        sys.setprofile(self.on_event)
        try:
            jax.eval_shape(program)
        finally:
            sys.setprofile(None)
        return self

    def on_event(self, frame, event, result):
        if event == "call" and frame.f_code in self.annotations:
            self.calls.append(dict(frame.f_locals))
        elif event == "return" and frame.f_code in self.annotations:
            values = self.calls.pop() | {"return": result}
            self.check(frame.f_code.co_qualname, self.annotations[frame.f_code], values)

    def check(self, owner, annotations, values):
        values = {name: value for name, value in values.items() if name in annotations}
        with jaxtyped("context"):  # within it, axes of one name must have one size
            for name, value in values.items():
                if is_array(value) and (shapes := shapes_in(annotations[name])):
                    self.checked.add(f"{owner}.{name}")
                    if not any(isinstance(value, shape) for shape in shapes):
                        wanted = " or ".join(f'"{shape.dim_str}"' for shape in shapes)
                        self.misfits[f"{owner}.{name}"] = f"{jax.typeof(value)}, not {wanted}"
        for value in values.values():
            if (kind := type(value)).__module__.startswith(self.package):
                fields = getattr(kind, "__annotations__", {})
                self.check(kind.__name__, fields, {x: getattr(value, x, None) for x in fields})


def trial():
    return spikes(0, 3, 100.0), spikes(1, 2, 100.0)


def any_kernel():
    recurrent = js.Synapses(jnp.ones((4, 4)))
    term = js.terms.Shunting(jnp.ones((2, 4, 4)))
    return js.Network(
        [js.Layer(jnp.ones((4, 3)), recurrent=recurrent), js.Layer(jnp.ones((2, 4)), terms=[term])]
    )


def lif():
    recurrent = js.Synapses(jnp.ones((4, 4)))
    layers = [js.Layer.lif(jnp.ones((4, 3)), recurrent=recurrent), js.Layer.lif(jnp.ones((2, 4)))]
    return js.Network(layers, readout=js.Readout(jnp.ones((5, 2))))


def error(network, **options):
    inputs, desired = trial()
    run = js.simulate(network, inputs, 100.0, max_spikes=8, **options)
    readout = run.readout.max().sum() if network.readout else 0
    return js.losses.impact_error(run.output, desired, 100.0) + readout


def online_step():
    rule = js.OnlineRule(train=("weights", "delays"))
    inputs, desired = trial()
    return rule.step(rule.init(any_kernel()), inputs, desired, 100.0)


# Each program, and an annotated array that shows that it was watched.
PROGRAMS = {
    "window form": (lambda: jax.grad(error)(any_kernel()), "ByCause.own"),
    "state form": (lambda: jax.grad(error)(lif(), state=js.State.at_rest(lif())), "Past.latest"),
    "forward mode": (
        lambda: jax.jvp(lambda network: error(network, forward_mode=True), (lif(),), (lif(),)),
        "with_derivatives.times",
    ),
    "online rule": (online_step, "Row.by_own"),
}


@pytest.mark.slow
@pytest.mark.parametrize("device", [nullcontext, accelerator], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_arrays_have_their_annotated_shapes(name, device):
    program, expected = PROGRAMS[name]
    with device():
        watcher = Watcher("jaxspike").run(program)
    assert expected in watcher.checked
    assert not watcher.misfits, "\n".join(map(": ".join, watcher.misfits.items()))


Vector, Scalar = Float[jax.Array, " size"], Float[jax.Array, ""]


class Pair(NamedTuple):
    left: Vector
    right: Vector


def total(pair: Pair) -> Scalar:
    return pair.left + pair.right


def test_a_wrong_shape_is_noticed():
    watcher = Watcher(__name__).run(lambda: total(Pair(jnp.ones(3), jnp.ones(1))))
    assert set(watcher.misfits) == {"Pair.right", "total.return"}
