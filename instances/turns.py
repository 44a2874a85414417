"""Turn penalties and bans, and the larger graph on which they are plain links.

A *junction* is a node that has rows in the table of turns and can be passed. It gets an entrance and an exit, joined
by a *move*. A link that a row names gets an end of its own there, with a move for each way in which traffic may go on.
The other links share the entrance and the exit, at which trips also start and end. So the graph grows only with the
rows, and a route crosses a junction by exactly one move.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

# In the place of a move's link: any of those that no row names, or the trip's own start or end.
OTHER = -1


class Unfolded(NamedTuple):
    """A graph whose links are the instance's and then the moves.

    Its first nodes are the instance's, and trips start at them. Those to node n end at `arrival[n]`. Each node belongs
    to the instance's `node_of[node]`.
    """

    tail: np.ndarray
    head: np.ndarray
    arrival: np.ndarray
    node_of: np.ndarray


@dataclass(frozen=True, eq=False)
class Moves:
    """Move m crosses the junction `via[m]` from the link `entering[m]` to `leaving[m]`, and takes `penalty[m]`.

    `row[m]` is its row in the table of turns, or -1. A row holds for all parallel links.
    """

    via: np.ndarray
    entering: np.ndarray
    leaving: np.ndarray
    penalty: np.ndarray
    row: np.ndarray

    def __len__(self) -> int:
        return len(self.via)

    @classmethod
    def none(cls) -> "Moves":
        empty = np.zeros(0, dtype=int)
        return cls(empty, empty, empty, np.zeros(0), empty)

    @classmethod
    def of(
        cls, turns: pd.DataFrame, nodes: pd.Index, tail: np.ndarray, head: np.ndarray, through: np.ndarray
    ) -> "Moves":
        if turns.empty:
            return cls.none()
        between = defaultdict[tuple[int, int], list[int]](list)
        for link, pair in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
            between[pair].append(link)
        starts, junctions, ends = (nodes.get_indexer(pd.Index(turns[end])).tolist() for end in ("from", "via", "to"))
        rows_at = defaultdict[int, dict[tuple[int, ...], int]](dict)
        for number, (start, via, end) in enumerate(zip(starts, junctions, ends, strict=True)):
            for links in product(between[start, via], between[via, end]) if through[via] else ():
                rows_at[via][links] = number
        moves = [
            (via, *links, rows.get(links, -1))
            for via, rows in sorted(rows_at.items())
            for links in product(*(sorted({OTHER, *side}) for side in zip(*rows, strict=True)))
        ]
        table = np.array(moves, dtype=int).reshape(-1, 4)
        # The last place is for the moves that no row names.
        penalty, banned = np.append(turns["penalty"], 0.0), np.append(turns["banned"], False)
        junction, entering, leaving, row = table[~banned[table[:, 3]]].T
        return cls(junction, entering, leaving, penalty[row], row)

    def unfold(self, tail: np.ndarray, head: np.ndarray, nodes: int) -> Unfolded:
        own = np.arange(nodes)
        if not len(self):
            return Unfolded(tail, head, own, own)
        junctions = np.unique(self.via)
        entering, leaving = (np.unique(links[links != OTHER]) for links in (self.entering, self.leaving))
        node_of = np.concatenate([own, junctions, head[entering], tail[leaving]])
        exits, ends, starts = np.split(np.arange(nodes, len(node_of)), np.cumsum([len(junctions), len(entering)]))
        arrival = own.copy()
        arrival[junctions] = exits
        # A loop stays at the entrance. From the exit it would be a way round every ban.
        new_tail, new_head = np.where(tail == head, tail, arrival[tail]), head.copy()
        new_head[entering], new_tail[leaving] = ends, starts
        move_tail = np.where(self.entering == OTHER, self.via, new_head[self.entering])
        move_head = np.where(self.leaving == OTHER, arrival[self.via], new_tail[self.leaving])
        return Unfolded(np.append(new_tail, move_tail), np.append(new_head, move_head), arrival, node_of)
