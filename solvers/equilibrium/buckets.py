"""A queue of nodes that gives them back roughly by distance, in constant time each.

A node's bucket is the leading bits of its distance as a floating-point number, so the buckets suit costs of any scale.
Each bucket is a ring of nodes, first in and first out. A node that comes out too early is simply put in again.
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import inlined, nested

_MANTISSA_BITS, _DOUBLINGS, _SAMPLES = 52, 12, 16


class Buckets(NamedTuple):
    """`after` and `before` link the nodes, and then one head per bucket. What is in no ring is linked to itself.

    A distance plus `offset`, less its last `dropped` bits, less `lowest`, is the place of its bucket's head.
    """

    after: np.ndarray
    before: np.ndarray
    offset: float
    dropped: int
    lowest: int


@nested
def make_buckets(nodes: int, cost: np.ndarray) -> Buckets:
    """Buckets start at the geometric mean of a few links' costs, and a larger graph gets finer ones."""
    total, count = 0, 0
    for link in range(0, len(cost), len(cost) // _SAMPLES + 1):
        if 0.0 < cost[link] < np.inf:
            total, count = total + (_bits(cost[link]) >> _MANTISSA_BITS) - 1023, count + 1
    offset, kept = 2.0 ** (total // max(count, 1) + 1), int(np.log2(nodes + 1.0)) // 2
    size, dropped = nodes + (_DOUBLINGS << kept), _MANTISSA_BITS - kept
    return Buckets(counting(size), counting(size), offset, dropped, (_bits(offset) >> dropped) - nodes)


@nested
def counting(size: int) -> np.ndarray:
    """`np.arange`, which takes far longer to compile."""
    numbers = np.empty(size, np.uint32)
    for number in range(size):
        numbers[number] = number
    return numbers


@inlined
def put(buckets: Buckets, node: int, distance: float) -> int:
    """Put a node at the back of its bucket, wherever it was before. Return the place of that bucket's head."""
    after, before = buckets.after, buckets.before
    head = np.uint32(
        min((_bits(max(distance, 0.0) + buckets.offset) >> buckets.dropped) - buckets.lowest, len(after) - 1)
    )
    after[before[node]], before[after[node]] = after[node], before[node]
    last = before[head]
    after[last], before[node], after[node], before[head] = node, last, head, node
    return int(head)


@inlined
def take(buckets: Buckets, head: int) -> int:
    """Remove and return the first node of a bucket that has one."""
    after, before = buckets.after, buckets.before
    node = after[head]
    after[head], before[after[node]] = after[node], head
    after[node] = before[node] = node
    return node


@inlined
def _bits(number: float) -> int:
    return np.float64(number).view(np.int64)  # type: ignore[return-value]
