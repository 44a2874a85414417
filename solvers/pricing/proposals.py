"""The random moves of an annealing run, compiled so that a whole run can be.

A move changes one tollable link, or two neighbours. Each gets another set of classes to admit, or another toll.
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import internal, uncounted

# How often a move also changes a neighbouring link.
_PAIRED = 0.3
# Good designs charge the maximum on many open links, so that is where this share is opened, if anyone can pay it.
_OPEN_AT_MAXIMUM = 0.45
# As shares of a toll's range. Each is about undone by the one that is as far from the other end.
_TOLL_STEPS = np.array([-0.5, -0.2, -0.07, 0.07, 0.2, 0.7])


class Options(NamedTuple):
    """What a move may do. The arrays up to `needs_building` are by tollable link, and the others by decision.

    `admissions` are sets of classes, with a bit for each. Their rows and those of `neighbours` end with -1.
    """

    build: np.ndarray
    open: np.ndarray
    toll: np.ndarray
    levels: np.ndarray
    admissions: np.ndarray
    neighbours: np.ndarray
    needs_building: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    capped: np.ndarray
    build_cost: np.ndarray
    budget: float


class Memory(NamedTuple):
    """`move` is the last one. It has a row of link, admission and step for each link, or one of -1.

    A step is the place of a new admission or, beyond those, a toll step. `cost[link, admission, step]` is what it
    last added to the cost. If half of that would already have it rejected, a move is skipped with the chance `trust`.
    """

    move: np.ndarray
    cost: np.ndarray
    trust: float


def no_memory(options: Options, trust: float = 0.85) -> Memory:
    links, places = options.admissions.shape
    return Memory(np.full((2, 3), -1), np.zeros((links, places, places + len(_TOLL_STEPS))), trust)


def pooled(before: Memory, copies: list[Memory]) -> Memory:
    """All that the copies of a memory have learnt since."""
    cost = before.cost
    for each in copies:
        cost = np.where(each.cost != before.cost, each.cost, cost)
    return before._replace(cost=cost)


@uncounted
def propose(
    options: Options, memory: Memory, chance: np.random.Generator, now: np.ndarray, new: np.ndarray,
    temperature: float, toll_steps: float,
) -> float:  # fmt: skip
    """Write a neighbour of the design `now` into `new`. Return how much more it may cost and still be accepted."""
    move, allowance, known = memory.move, 0.0, np.inf
    while known == np.inf or (known > 2 * allowance and chance.random() < memory.trust):
        allowance, known = -temperature * np.log(1.0 - chance.random()), 0.0
        move[0, 0], move[1, 0] = int(chance.random() * len(options.build)), -1
        if chance.random() < _PAIRED:
            neighbours = options.neighbours[move[0, 0]]
            move[1, 0] = neighbours[int(chance.random() * _length(neighbours))]
        for row in range(1 + (move[1, 0] >= 0)):
            _choose_step(options, now, move[row], chance.random() < toll_steps, chance.random())
            known += memory.cost[move[row, 0], move[row, 1], move[row, 2]]
    for column in range(len(now)):
        new[column] = now[column]
    for row in range(1 + (move[1, 0] >= 0)):
        _take_step(options, new, move[row], chance)
        build_if_used(options, new, move[row, 0])
    while building_cost(options, new) > options.budget:
        if not give_up_older(options, now, new, chance.random()):
            for column in range(len(now)):
                new[column] = now[column]
            break
    return allowance


@uncounted
def remember(memory: Memory, change: float) -> None:
    """What the last move added to the cost, if it had one link."""
    link, before, step = memory.move[0, 0], memory.move[0, 1], memory.move[0, 2]
    places = memory.cost.shape[1]
    if memory.move[1, 0] < 0 and abs(change) < np.inf:
        if step < places:
            memory.cost[link, step, before] = -change
        else:
            memory.cost[link, before, 2 * places + len(_TOLL_STEPS) - 1 - step] = -change
        memory.cost[link, before, step] = change


@uncounted
def build_if_used(options: Options, design: np.ndarray, link: int) -> None:
    column = options.build[link]
    if column >= 0:
        in_use = 1.0 if options.needs_building[link] and _admitted(options, design, link) > 0 else 0.0
        design[column] = min(max(in_use, options.lowest[column]), options.highest[column])


@uncounted
def give_up_older(options: Options, before: np.ndarray, design: np.ndarray, luck: float) -> bool:
    """Unbuild and close a random one of the links that were built `before` already. Return whether there was one."""
    chosen, count = -1, 0
    for link in range(len(options.build)):
        column = options.build[link]
        if column >= 0 and design[column] > 0.0 and before[column] > 0.0:
            count += 1
            luck *= count  # One number serves for all the draws of a reservoir.
            chosen, luck = (link, luck) if luck < 1.0 else (chosen, (luck - 1.0) / (count - 1))
    if count:
        design[options.build[chosen]] = 0.0
        for vehicle_class in range(options.open.shape[1]):
            design[options.open[chosen, vehicle_class]] = 0.0
    return count > 0


@internal
def _choose_step(options: Options, design: np.ndarray, step: np.ndarray, by_toll: bool, luck: float) -> None:
    admissions, admitted = options.admissions[step[0]], _admitted(options, design, step[0])
    count = place = _length(admissions)
    for each in range(count):
        place = each if admissions[each] == admitted else place
    others, step[1] = count - (place < count), place
    if (admitted > 0 and by_toll) or others == 0:
        step[2] = len(admissions) + int(luck * len(_TOLL_STEPS))
    else:
        step[2] = int(luck * others) + (int(luck * others) >= place)


@internal
def _take_step(options: Options, design: np.ndarray, step: np.ndarray, chance: np.random.Generator) -> None:
    """A link that was open keeps all its tolls but one."""
    link, places, own = step[0], options.admissions.shape[1], options.toll.shape[1]
    was_open, chosen, levels = _admitted(options, design, link) > 0, int(chance.random() * own), options.levels[link]
    stride = _TOLL_STEPS[step[2] - places] if step[2] >= places else 0.0
    for number in range(chosen * was_open, chosen + 1 if was_open else own):
        column = options.toll[link, number]
        toll, lowest, highest = design[column], options.lowest[column], options.highest[column]
        if len(levels):
            lowest, highest = levels[0], levels[-1]
        if was_open:
            wanted = toll + stride * (0.5 + chance.random()) * (highest - lowest)
        elif options.capped[column] and chance.random() < _OPEN_AT_MAXIMUM:
            wanted = highest
        else:
            wanted = lowest + chance.random() * (highest - lowest)
        design[column], nearest = min(max(wanted, lowest), max(highest, toll)), np.inf
        for level in levels:
            # Any level in the step's direction is nearer than all the others.
            distance = abs(level - wanted) + 4 * (highest - lowest) * ((level - toll) * stride <= 0.0)
            if distance < nearest:
                design[column], nearest = level, distance
    for bit in range(options.open.shape[1] * (step[2] < places)):
        design[options.open[link, bit]] = options.admissions[link, step[2]] >> bit & 1


@internal
def _admitted(options: Options, design: np.ndarray, link: int) -> int:
    admitted = 0
    for bit in range(options.open.shape[1]):
        admitted |= (design[options.open[link, bit]] > 0.5) << bit
    return admitted


@internal
def building_cost(options: Options, design: np.ndarray) -> float:
    total = 0.0
    for column in range(len(design)):
        total += options.build_cost[column] * design[column]
    return total


@internal
def _length(row: np.ndarray) -> int:
    count = 0
    while row[count] >= 0:
        count += 1
    return count
