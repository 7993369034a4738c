"""Chains on threads, which Ctrl-C stops with their draws so far."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait

import numpy as np

from circopula.models.runtime.progress import Progress, inside_other_work, track

type Chain = Callable[[Progress, threading.Event], tuple[np.ndarray, np.ndarray]]
"""It returns its draws and their statistics, as far as it has got when the event is set."""


def run_in_threads(
    chains: Sequence[Chain], threads: int, iterations: int, progressbar: bool | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """What each chain returns. An error in one, or Ctrl-C, stops them all."""
    stop = threading.Event()
    futures: list[Future] = []
    progress = track("Sampling", iterations, progressbar)
    try:
        with progress as bar, ThreadPoolExecutor(threads) as pool:
            try:
                for chain in chains:
                    futures.append(pool.submit(chain, bar, stop))
                # A wait without a timeout is deaf to Ctrl-C on some systems.
                while wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION).not_done:
                    if any(future.done() and future.exception() for future in futures):
                        break
            finally:
                stop.set()
    except KeyboardInterrupt:
        if inside_other_work():  # the larger job must end, not go on with a short sample
            raise
    return [future.result() for future in futures]


def stack_chains(chains: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Draws and statistics as arrays (chain, draw, ...).

    If the chains were cut short, they are cropped to the length that keeps most draws, and any
    that are shorter still are dropped.
    """
    lengths = sorted(len(xs) for xs, _ in chains)

    def draws_kept(length: int) -> int:
        return length * sum(other >= length for other in lengths)

    length = max(lengths, key=draws_kept, default=0)
    if not length:
        raise KeyboardInterrupt("Interrupted while tuning, so there are no draws to return.")
    kept = [(xs[:length], stats[:length]) for xs, stats in chains if len(xs) >= length]
    return np.array([xs for xs, _ in kept]), np.array([stats for _, stats in kept])
