"""What a LIF layer holds in place of a kernel that it derives from its own constants."""

from typing import NoReturn

from ._base import Ages, Kernel

_NO_ARRAYS = (
    "a LIF layer's reset follows its threshold and psp.tau_mem, and its feedback follows its psp, "
    "so they have no arrays. Use those, or replace the whole kernel, as by kernels.Reset(...)"
)


class Derived(Kernel):
    """The reset of a LIF layer, or the PSP of its feedback; see `Layer._effective`."""

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"there is no {name}: {_NO_ARRAYS}")

    def _shape(self, age: Ages) -> NoReturn:
        raise ValueError(_NO_ARRAYS)

    def _landmarks(self) -> NoReturn:
        raise ValueError(_NO_ARRAYS)
