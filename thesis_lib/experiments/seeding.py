"""The random numbers of a trial."""

import zlib

import numpy as np


def create_trial_rng(
    seed: int, problem: str, run: int, other_seeds: bool = False
) -> np.random.Generator:
    """Return the generator of one run. It is the same for every method, so they share starts.

    With `other_seeds` the stream is independent of the default one.
    """
    rng = np.random.default_rng([seed, zlib.crc32(problem.encode()), run])
    return rng.spawn(1)[0] if other_seeds else rng
