"""Good incumbents for (13), which a solver alone does not find at the size of Sioux Falls."""

import random
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.pricing.design import TollLevels
from roadopt.formulations.tangents import Tangents
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.backends.answer import Solution
from roadopt.solvers.backends.matrix import NonlinearError
from roadopt.solvers.design.for_solver import for_solver, solve_for
from roadopt.solvers.design.reading import Trial, best_of
from roadopt.solvers.pricing.annealing import Annealing
from roadopt.solvers.pricing.held import Follower, Held, HeldModel, Whole, unsolved
from roadopt.solvers.pricing.moves import Moves
from roadopt.solvers.pricing.proposals import Memory, no_memory, pooled
from roadopt.solvers.pricing.steps import FEW_BINARIES, Answer, plain_design, record
from roadopt.solvers.pricing.walk import Cooling, Walker, heat
from roadopt.solvers.run import Run, threads_of_call

# The legs of a walk on the LP, from a poor design and from a good one. Together they are one slow cooling. Their steps
# are multiplied by the square of the number of tollable links, or by more if those are few.
_FIRST = [Cooling(0.4, hot, cold, 0.2) for hot, cold in pairwise(np.geomspace(1.2, 0.12, 6))]
_LATER = [Cooling(0.35, hot, cold, 0.4) for hot, cold in pairwise(np.geomspace(0.18, 0.03, 4))]
# The tangents of a link in those two. The LP's error falls in step with them, and has to stay below the temperature.
_FIRST_LINES, _LATER_LINES = 96, 192
# An LP takes a hundred times as long as the kernel's estimate, so a move that failed is seldom tried again.
_TRUST = 0.95
_WALKS, _FEW_LINKS = 2, 10
# A time limit ends a leg by itself, which may then take so many times the steps.
_STEPS_WITH_LIMIT = 3
# The most MILP neighbourhoods of one start, and the links that each frees.
_NEIGHBOURHOODS, _FREE_LINKS = 3, 3


def on_true_equilibrium(answer: Answer, phase: str, levels: TollLevels, run: Run, first: bool) -> None:
    """The default method's search, with every toll on one of its levels."""
    if answer.too_late_for_extras and not answer.judge.broken(answer.best):
        return
    annealing = Annealing(answer.problem, answer.best, run, levels)
    if first:
        list(annealing.phases())
    else:
        annealing.refine_start()
        if run.time_limit is not None and not run.stopped:
            annealing = _afresh(answer, annealing.best, levels, run)
    record(answer, phase, best_of([answer.best, answer.judge.evaluate(annealing.best.decisions, annealing.best)]))


def _afresh(answer: Answer, known: Trial, levels: TollLevels, run: Run) -> Annealing:
    """New levels can favour other links, which runs from the known design would not find."""
    problem = answer.problem
    plain = plain_design(problem, known.decisions)
    annealing = Annealing(problem, answer.judge.evaluate(problem.allowed(plain)), run, levels)
    list(annealing.phases(known))
    return annealing


def on_model(
    answer: Answer, lines: Tangents, levels: TollLevels, decisions: np.ndarray, run: Run, first: bool, between: bool
) -> list[np.ndarray]:
    """The designs that the legs of annealing on the LP of (13) end with, the model's favourite first.

    The walks go in legs, each of which starts from the best end of the last, or from the gains of two together.
    With `between`, tolls may lie between the levels, unless the LP is that of an edited model, which holds the levels.
    """
    problem, judge = answer.problem, answer.problem.judge
    chance, links = random.Random(f"{run.seed} {len(answer.history)}"), len(problem.tollable)
    try:
        new_lp = _held_models(answer, lines, levels, decisions, run, _FIRST_LINES if first else _LATER_LINES)
    except NonlinearError:
        return [decisions]
    plain, lp = plain_design(problem, problem.ranges[1]), new_lp()
    moves = Moves(problem, None if judge is None else judge.rules)
    moves = moves.between(levels) if between and isinstance(lp, Follower) else moves.on(levels)
    origin = lp.look(plain, unsolved(plain), np.inf) or lp.look(decisions, unsolved(decisions), np.inf)
    effect = Walker(lp.look, moves, chance).mean_effect(origin, links // 2 + 1, run.part(0.05)) if origin else 0.0

    def anneal(leg: Cooling, part: Run, chance: random.Random, memory: Memory) -> Held:
        lp, (steps, hot, cold, toll_steps) = new_lp(), leg
        start = lp.look(decisions, unsolved(decisions), np.inf) or unsolved(decisions)
        unit = heat(effect, (origin or start).score, start.score, links)
        steps *= links * max(links, _FEW_LINKS) * (1 if run.time_limit is None else _STEPS_WITH_LIMIT)
        cooling = Cooling(steps, hot * unit, cold * unit, toll_steps)
        return Walker(lp.look, moves, chance, memory).walk(start, cooling, part)

    run.report("annealing on the model")
    walks = _WALKS if run.time_limit is None else min(_WALKS, run.threads)  # One slow cooling beats two quick ones.
    memory, found = no_memory(moves.options, _TRUST), list[np.ndarray]()
    for leg, part in run.shared(_FIRST if first else _LATER):
        chances = [random.Random(chance.getrandbits(64)) for _ in range(walks)]
        memories = [deepcopy(memory) for _ in chances]
        with threads_of_call(run.threads) as pool:
            ends = sorted(pool.map(partial(anneal, leg, part), chances, memories), key=lambda held: held.score)
        memory = pooled(memory, memories)
        both = moves.merge(ends[-1].decisions, ends[0].decisions, decisions, chance)
        if walks > 1 and (merged := lp.look(both, ends[0], ends[0].score.cost)) and merged.score < ends[0].score:
            ends.insert(0, merged)
        decisions, found = ends[0].decisions, [*(held.decisions for held in ends), *found]
        if run.stopped:
            break
    return list({design.tobytes(): design for design in found}.values())


def solve_held(answer: Answer, model: pyo.ConcreteModel) -> Solution | None:
    """Solve a model with its design held. None if that design breaks one of its rules, or if time ran out."""
    with answer.problem.holding(model), suppress(InfeasibleError, SolverError):
        return solve_for(answer, model, answer.run, FEW_BINARIES)
    return None


def in_neighbourhoods(answer: Answer, model: pyo.ConcreteModel, run: Run) -> None:
    """Improve the design in a model by MILPs in which all but a few neighbouring links are fixed."""
    problem, chance = answer.problem, random.Random(f"{run.seed} {len(answer.history)}")
    moves = Moves(problem, None)
    for _ in range(_NEIGHBOURHOODS if len(problem.tollable) > _FREE_LINKS else 0):
        if run.stopped:
            return
        free = problem.tollable[moves.region(_FREE_LINKS - 1, chance)].tolist()
        with problem.holding(model, free), suppress(InfeasibleError, SolverError):
            solve_for(answer, model, run, replace(FEW_BINARIES, solved=True))


def _held_models(
    answer: Answer, lines: Tangents, levels: TollLevels, decisions: np.ndarray, run: Run, fine_lines: int
) -> Callable[[], HeldModel]:
    problem = answer.problem
    if not problem.edited and problem.edits.drivers is None:
        return partial(Follower, problem, *Follower.matrix_of(problem, problem.fine_tangents(fine_lines)), run)
    model = problem.milp(lines, levels, decisions)
    with for_solver(answer, model, linear=True):
        return partial(Whole, problem, levels, *Whole.matrix_of(problem, model), run)
