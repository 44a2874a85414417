"""Sharing a loop between threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import pairwise

# More parts than threads, so that they finish together.
_PARTS_PER_THREAD = 6


def in_parts(work: Callable[[int, int], None], count: int, threads: int) -> None:
    """Call `work(first, last)` on ranges that cover `count` items. The calling thread takes its share of them."""
    if threads == 1:
        work(0, count)
        return
    parts = _PARTS_PER_THREAD * threads
    waiting = iter(list(pairwise(count * part // parts for part in range(parts + 1))))

    def take_parts() -> None:
        for first, last in waiting:
            work(first, last)

    helpers = [_pool(threads - 1, os.getpid()).submit(copy_context().run, take_parts) for _ in range(threads - 1)]
    try:
        take_parts()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads takes as long as a small loop, so they are kept. A forked process needs its own."""
    return ThreadPoolExecutor(threads, "kernel")
