"""The paper's error and its gradient (Eq 7, 8) as a loop over the spikes that are there.

`losses.impact_error` gives the same from a matrix of all pairs, padding included. On a CPU this
loop is several times faster, and the online rule takes it at every update.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import cut, get, paste, where
from ...losses._impact import HORIZON, ages_and_fades
from .trains import Trains

_BLOCK = 8  # spikes that are set against one other at once


def impact_of_trains(memory: float, output: Trains, wanted: Trains, now: Array) -> tuple:
    """The error, and its derivatives by `output.times`."""
    room, trains = output.room, len(output.counts) - 1
    size = next(x for x in range(min(_BLOCK, room), 0, -1) if not room % x)

    def add_block(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        train, offset, error, by_times = carry
        first = train * room
        count = jnp.minimum(jnp.maximum(get(output.counts, train), get(wanted.counts, train)), room)

        def block(trains: Trains, start: Array) -> tuple[Array, Array]:
            return ages_and_fades(cut(trains.times, first + start, size), now, HORIZON, memory)

        (x, fade), (z, fade_z) = block(output, offset), block(wanted, offset)

        ages = jnp.concatenate([x, x, z])  # against spikes that were fired, wanted and wanted
        is_own = jnp.arange(3 * size) < size

        def add_others(carry: tuple[Array, tuple]) -> tuple[Array, tuple]:
            start, sums = carry
            others = [(y, y * fades) for y, fades in (block(output, start), block(wanted, start))]

            def add(place: Array, sums: tuple) -> tuple:
                """The sums over `y` of `y exp(-y / horizon) / (x + y)ⁿ`, for `n` of 2 and 3."""
                y, weight = where(is_own, *get(others, place))
                closeness = 1 / (ages + y)
                return sums[0] + weight * closeness**2, sums[1] + weight * closeness**3

            return start + size, lax.fori_loop(0, jnp.minimum(count - start, size), add, sums)

        start = jnp.int32(0), (jnp.zeros_like(ages),) * 2
        _, (squares, cubes) = lax.while_loop(lambda carry: carry[0] < count, add_others, start)
        (own, cross, among), (own_cubes, cross_cubes, _) = (
            squares.reshape(3, -1),
            cubes.reshape(3, -1),
        )
        error += (x * fade * (own - 2 * cross) + z * fade_z * among).sum()
        by_ages = 2 * fade * ((1 - x / HORIZON) * (own - cross) - 2 * x * (own_cubes - cross_cubes))
        goes_on = offset + size < count
        following = train + ~goes_on, jnp.where(goes_on, offset + size, 0)
        return *following, error, paste(by_times, first + offset, -by_ages)

    start = jnp.int32(0), jnp.int32(0), jnp.zeros_like(now), jnp.zeros_like(output.times)
    *_, error, by_times = lax.while_loop(lambda carry: carry[0] < trains, add_block, start)
    return jnp.maximum(error, 0), by_times
