"""Turn penalties and bans, and the larger graph on which they are plain links.

A *junction* is a node that has rows in the table of turns and can be passed. It gets an entrance and an exit, joined
by a *move*. A link that a row names gets an end of its own there, with a move for each way in which traffic may go on.
The other links share the entrance and the exit, at which trips also start and end. So the graph grows only with the
rows, and a route crosses a junction by exactly one move.
"""

from dataclasses import dataclass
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
        rows = pd.DataFrame({end: nodes.get_indexer(pd.Index(turns[end])) for end in ("from", "via", "to")})
        rows = rows.assign(penalty=turns["penalty"], banned=turns["banned"], row=rows.index)[through[rows["via"]]]
        links = np.arange(len(tail))
        rows = rows.merge(pd.DataFrame({"from": tail, "via": head, "entering": links}))
        rows = rows.merge(pd.DataFrame({"via": tail, "to": head, "leaving": links}))
        ways_in, ways_out = (
            pd.concat([rows[["via", side]], rows[["via"]].assign(**{side: OTHER})]).drop_duplicates()
            for side in ("entering", "leaving")
        )
        moves = ways_in.merge(ways_out).merge(rows, how="left").sort_values(["via", "entering", "leaving"])
        moves = moves[moves["banned"] != 1]
        via, entering, leaving = moves[["via", "entering", "leaving"]].to_numpy(dtype=int).T
        penalty, row = moves["penalty"].fillna(0.0).to_numpy(dtype=float), moves["row"].fillna(-1).to_numpy(dtype=int)
        return cls(via, entering, leaving, penalty, row)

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
