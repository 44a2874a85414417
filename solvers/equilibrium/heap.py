"""A binary heap of nodes, which knows each node's `place` in it."""

import numpy as np

from roadopt.solvers.equilibrium.compiled import inlined
from roadopt.solvers.equilibrium.trees import NONE


@inlined
def lift(heap: np.ndarray, place: np.ndarray, size: int, key: np.ndarray, node: int) -> int:
    """Put a node whose key fell into a binary heap, or move it up. Return the heap's size."""
    position = place[node]
    if position == NONE:
        position, size = size, size + 1
    while position > 0:
        above = (position - 1) >> 1
        if key[heap[above]] <= key[node]:
            break
        heap[position], place[heap[above]] = heap[above], position
        position = above
    heap[position], place[node] = node, position
    return size


@inlined
def drop_first(heap: np.ndarray, place: np.ndarray, size: int, key: np.ndarray) -> int:
    first, last = heap[0], heap[size - 1]
    size -= 1
    position, below = 0, 1
    while below < size:
        below += below + 1 < size and key[heap[below + 1]] < key[heap[below]]
        if key[last] <= key[heap[below]]:
            break
        heap[position], place[heap[below]] = heap[below], position
        position, below = below, 2 * below + 1
    heap[position], place[last] = last, position
    place[first] = NONE
    return size
