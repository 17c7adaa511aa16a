"""Finds a group's spikes in a batch of trials, and gives them their derivatives.

LIF layers run in the kernel wherever that can run. The window form does all the rest: other
layers, other devices, exported programs and forward mode.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._model.layer import Layer
from .._xla.arrays import cast_floats
from .._xla.platforms import gradient_per_platform, per_platform, target
from .groups import Group
from .implicit import differentiable
from .queue import Queue, in_order
from .state import call
from .state.call import BySpike, Causes, Found, Record
from .state.circuit import assemble
from .state.past_potential import PastPotential
from .window import layers as window
from .window.assemble import chunk_for

_Span = Float[Array, "*trials 2"]
_OfTrial = Float[Array, "neurons max_spikes"]
_BY_TRIAL = Causes(group=None, incoming=0, past=0, currents=0)  # type: ignore[arg-type]

LONG = 4096.0  # ms; in a longer run, rounding in float32 would add up from spike to spike


class Rule(NamedTuple):
    """How a group is run. It is an `implicit.Form`, whose causes come with the kernel's record."""

    memory: float
    max_spikes: int
    simplified: bool = False  # Eq 19 and 20
    forward_mode: bool = False
    is_long: bool | None = False  # whether it ends after `LONG`; None if that is traced
    keeps_releases: bool = False  # which a state and the potential need, if the group has any

    def run(self, causes: Causes, span: _Span) -> tuple[Found, Bool[Array, " trials"]]:
        """The spikes between the two times of each `span`, and whether some neuron overflowed.

        A span that starts at `-inf` does so with the first input, or with the past.
        """
        found, overflowed, record = per_platform(self._locate, *lax.stop_gradient((causes, span)))
        return differentiable(self, self.forward_mode, found, (causes, record)), overflowed

    def push_forward(
        self, found: Found, causes: tuple[Causes, Record | None], changes: tuple[Causes, object]
    ) -> Found:
        def shifts(spikes: BySpike, causes: Causes, changes: Causes) -> BySpike:
            moving = partial(self._moving, spikes, causes, forward_mode=True)
            return jax.jvp(moving, (eqx.filter(causes, eqx.is_inexact_array),), (changes,))[1]

        is_float = jax.tree.map(eqx.is_inexact_array, causes[0])
        return Found(per_platform(shifts, found.times, causes[0], eqx.filter(changes[0], is_float)))

    def pull_back(
        self,
        found: Found,
        causes: tuple[Causes, Record | None],
        cotangent: Found,
        wanted: tuple[Causes, object],
    ) -> tuple[Causes, None]:
        return gradient_per_platform(
            self._gradient, wanted[0], found.times, *causes, cotangent
        ), None

    def _locate(
        self, causes: Causes, span: _Span
    ) -> tuple[Found, Bool[Array, " trials"], Record | None]:
        if target().has_kernel and self._suits_kernel(causes):
            keeps_releases = self.keeps_releases and causes.group.has_releases
            return call.forward(causes, self.memory, span, self.max_spikes, keeps_releases)

        def of_trial(causes: Causes, span: _Span) -> tuple[_OfTrial, Array]:
            layer, incoming, extra = self._for_window_form(causes)
            first = incoming.times[0] if extra is None else jnp.minimum(incoming.times[0], 0)
            start = jnp.where(span[0] > -jnp.inf, span[0], first)
            run = partial(
                window.run_layer, self.memory, self.max_spikes, chunk_for(incoming.capacity)
            )
            fired = run(layer, window.no_history(layer), incoming, (start, span[1]), extra)
            return fired.times, fired.overflowed

        def in_float64() -> tuple[BySpike, Array]:
            with jax.enable_x64():
                times, overflowed = of_trials(*cast_floats((causes, span), jnp.float64))
                return times.astype(span.dtype), overflowed

        of_trials = jax.vmap(of_trial, (_BY_TRIAL, 0))
        if self.is_long is False or span.dtype == jnp.float64 or not target().has_float64:
            found = of_trials(causes, span)
        elif self.is_long:
            found = in_float64()
        else:
            found = lax.cond(span.max() > LONG, in_float64, partial(of_trials, causes, span))
        has_record = self._suits_kernel(causes)
        blank = Record.blank(causes, self.memory, self.max_spikes) if has_record else None
        return Found(found[0]), found[1], blank

    def _gradient(
        self, wanted: Causes, spikes: BySpike, causes: Causes, record: Record, cotangent: Found
    ) -> Causes:
        if target().has_kernel and self._suits_kernel(causes):
            return call.backward(
                causes, self.memory, spikes, record, cotangent, wanted, self.simplified
            )
        _, pull_back = jax.vjp(partial(self._moving, spikes, causes, forward_mode=False), wanted)
        return pull_back(cotangent.times)[0]

    def _moving(self, spikes: BySpike, causes: Causes, some: Causes, forward_mode: bool) -> BySpike:
        """The located `spikes` as a function of `some` of their causes, by the window form."""

        def of_trial(times: _OfTrial, causes: Causes) -> _OfTrial:
            layer, incoming, extra = self._for_window_form(causes)
            modes = self.simplified, forward_mode
            return window.with_derivatives(layer, self.memory, incoming, times, extra, *modes)

        return jax.vmap(of_trial, (0, _BY_TRIAL))(spikes, eqx.combine(some, causes))

    def _for_window_form(self, causes: Causes) -> tuple[Layer, Queue, PastPotential | None]:
        group, (times, sources), past, currents = causes
        layer = group.for_window_form(currents)
        is_spike = jnp.isfinite(times)  # the kernel skips the others, such as a history's padding
        incoming = jnp.where(is_spike, times, jnp.inf), jnp.where(is_spike, sources, 0)
        if past is None:
            extra = PastPotential.from_bias(layer)
        else:
            circuit = assemble(Group.alone(layer), self.memory)
            extra = PastPotential.from_past(circuit, past, self.simplified)
        return layer, in_order(*incoming), extra

    def _suits_kernel(self, causes: Causes) -> bool:
        if not causes.group.has_state_form:
            return False
        circuit = eqx.filter_eval_shape(assemble, causes.group, math.inf, causes.currents)
        forgets_jumps = self.memory < math.inf and any(x.is_delta for x in circuit.projections)
        return len(circuit.neurons.leaks) <= call.MAX_TRACES and not forgets_jumps
