"""Independent random streams for the chunks of a large draw, all seeded from one generator."""

import numpy as np
import torch

from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import is_traced

_SEED_WORDS = 4  # of 63 bits
# Where a CPU generator's state, read as int64, has the 624 words of its Mersenne twister.
_TWISTER = slice(3, 627)


class Stream(torch.Generator):
    """A CPU generator, and beside it NumPy's SFC64, whose raw bits cost half as much.

    ``manual_seed`` keeps only 32 bits, so among about 65,000 streams two would be equal. `seeded`
    fills the twister's whole state instead, from a seed that is hashed to 128 bits.
    """

    bits: np.random.Generator

    @classmethod
    def seeded(cls, seed: list[int]) -> "Stream":
        stream = cls(device="cpu")
        stream.bits = np.random.Generator(np.random.SFC64(seed))
        state = stream.get_state()
        state.numpy().view(np.uint64)[_TWISTER] = stream.bits.bit_generator.random_raw(624) >> 32
        stream.set_state(state)
        return stream


def can_split(device: torch.device) -> bool:
    """Whether to use streams. A tracer would record their seeds and NumPy's bits as constants."""
    if device.type != "cpu" or is_traced():
        return False
    return not (private.count_dispatch_modes() or torch.jit.is_tracing())


def draw_seeds(count: int, generator: torch.Generator | None) -> list[list[int]]:
    """Seeds for ``count`` streams. A large draw takes nothing else from ``generator``."""
    words = torch.empty(count, _SEED_WORDS, dtype=torch.int64, device="cpu")
    return words.random_(generator=generator).tolist()
