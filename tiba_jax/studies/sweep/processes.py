"""Sharing a batch among the processes of a cluster."""

import hashlib

import jax
import numpy as np
from jax.experimental import multihost_utils

from .batches import Batch


def own_share(batch: Batch) -> Batch:
    """The members that this process solves."""
    count = jax.process_count()
    return batch if count == 1 else batch.take(slice(jax.process_index(), None, count))


def check_agreement(batch: Batch, *settings: np.ndarray) -> None:
    """Raise in every process unless all hold the same members and settings."""
    if jax.process_count() == 1:
        return
    digest = hashlib.sha256(batch.digest() + b"".join(part.tobytes() for part in settings))
    digests = multihost_utils.process_allgather(np.frombuffer(digest.digest(), np.uint8))
    others = np.flatnonzero(np.any(digests != digests[:1], axis=1))
    if others.size:
        raise ValueError(
            f"`params`, `at` or `tol` in process {others[0]} differ from those in process 0. Every "
            "process must pass the whole batch: seed random parameters alike in all of them."
        )


def gather(part: np.ndarray, count: int) -> np.ndarray:
    """The rows of all processes, back in the order of the `count` members."""
    processes = jax.process_count()
    if processes == 1:
        return part
    padded = np.zeros((-(-count // processes), *part.shape[1:]), part.dtype)
    padded[: len(part)] = part
    gathered = np.asarray(multihost_utils.process_allgather(padded))
    return gathered.swapaxes(0, 1).reshape(-1, *part.shape[1:])[:count]
