"""Random streams small enough to give one to every copy of the system.

A stream is the 64-bit counter of SplitMix64 (Steele, Lea and Flood, 2014), which a kernel keeps in a register. Counters
come from a NumPy generator, so neighbouring seeds and neighbouring copies share nothing.
"""

import numpy as np

from qaoi_gym.support.compiling import JIT_IS_DISABLED, helper

Stream = np.uint64


def new_streams(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(2**64, size=count, dtype=np.uint64)


@helper
def uniform(stream: Stream) -> tuple[float, Stream]:
    """A draw from [0, 1), and the stream after it."""
    stream += np.uint64(0x9E3779B97F4A7C15)
    bits = (stream ^ (stream >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return float(np.int64(bits >> np.uint64(11)) * 2.0**-53), stream


if JIT_IS_DISABLED:  # the generator relies on wrap-around, of which NumPy warns
    uniform = np.errstate(over="ignore")(uniform)
