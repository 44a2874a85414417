"""A design problem, declared once: its decisions and their effects, its rules, its outcomes and its formulation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import ClassVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.flows import refuse_oversized
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.instances.support import found_among
from roadopt.solvers.design.drivers import Drivers, Wardrop
from roadopt.solvers.design.effects import Effect, Kind
from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.levels import DriversEditedError
from roadopt.solvers.design.outcomes import Outcome, common_outcomes
from roadopt.solvers.design.planner import Planner
from roadopt.solvers.edits import NO_CHANGE, Edits, edit
from roadopt.solvers.interruption import interruptible

Builder = Callable[..., pyo.ConcreteModel]
PLAIN = Setting()
# Past this many sources times links, the formulation takes seconds to build. An edit gets it only if it asks for a
# component that the planner's model lacks.
_MOST_WORK_TO_FORMULATE = 30_000


class DesignProblem(ABC):
    """One instance of a problem with the user's edits. `stock` is the formulation that was chosen.

    An edit is made on the formulation, which has all the documented components. Where that has no place for the
    instance, it is made on the planner's model, which has the decisions, the rules and the outcomes.
    """

    # The names of the planner's variables and constraints in the models.
    decisions: tuple[str, ...] = ()
    rules: ClassVar[tuple[str, ...]] = ()
    # The features of `instances.support` that the formulation has no place for, and a method that has.
    lacks: ClassVar[tuple[str, ...]] = ()
    default_method: ClassVar[str] = ""
    # The gap of the judge's equilibria, and whether ties between routes can matter even without edits.
    equilibrium_gap: float = 1e-12
    ties: ClassVar[bool] = False

    def __init__(self, instance: Instance, setting: Setting, stock: Builder, edits: Edits) -> None:
        self.instance, self.setting, self.stock = instance, setting, stock
        self.edits = edits._replace(builder=None) if edits.builder is stock else edits
        self.notes: list[str] = []
        self.change = ""  # An edit of the drivers' rows, once `planner` has found one.
        self._watching = True

    def baseline_gap(self, gap: float) -> float:
        """That of the baseline's equilibrium, in a run that is asked for `gap`."""
        return self.equilibrium_gap

    @abstractmethod
    def planner_model(self) -> pyo.ConcreteModel:
        """The planner's level alone, with outcomes that wait to be filled in."""

    @abstractmethod
    def formulate(self, builder: Builder) -> pyo.ConcreteModel:
        """The model of both levels, from the stock builder or the user's."""

    @abstractmethod
    def effects(self, model: pyo.ConcreteModel) -> Iterable[Effect]:
        """What the model's decisions do to traffic."""

    def outcomes(self, stock: pyo.ConcreteModel) -> list[Outcome]:
        return common_outcomes(pyo.value(stock.flow_unit))

    def unchanged(self, planner: Planner) -> np.ndarray | None:
        """The decisions that leave the network as it is, if there are any."""
        return np.zeros(planner.decisions)

    def refuse_oversized(self) -> None:
        refuse_oversized(self.instance)

    @property
    def formulation_work(self) -> float:
        return self.drivers.work

    @property
    def slow_to_formulate(self) -> bool:
        return self.formulation_work > _MOST_WORK_TO_FORMULATE

    def unformulated(self) -> str:
        """What the formulation has no place for, if anything."""
        return "drivers=" if self.edits.drivers else found_among(self.instance, self.lacks)

    def need_formulation(self, user: str) -> None:
        if lacking := self.unformulated():
            raise InputError(f"{user} has no place for {lacking}; use the method {self.default_method}")
        if self.edits.builder is None:
            self.refuse_oversized()

    @property
    def edited(self) -> bool:
        return self.edits.builder is not None or self.edits.customize is not None

    @property
    def shows_model(self) -> bool:
        """Whether the result should hold the planner's model with its values, when no formulation was solved."""
        return self.edited

    @cached_property
    def oversized(self) -> bool:
        try:
            self.refuse_oversized()
        except InputError:
            return self.edits.builder is None
        return False

    @cached_property
    def driven(self) -> Instance:
        """The instance as the drivers meet it."""
        return self.instance

    @cached_property
    def drivers(self) -> Drivers:
        if self.edits.drivers is None:
            return Wardrop(self.driven, self.setting)
        from roadopt.solvers.own_drivers.drivers import OwnDrivers  # CasADi takes long to import.

        with interruptible():
            return OwnDrivers(self.driven, self.setting, self.edits.drivers, self.notes)

    @cached_property
    @interruptible()
    def model(self) -> pyo.ConcreteModel:
        """The edited formulation."""
        return self.customized(self.formulate(self.edits.builder or self.stock))

    def customized(self, model: pyo.ConcreteModel) -> pyo.ConcreteModel:
        watch, self._watching = self._watching, False
        if not edit(model, self.edits.customize, *self.decisions, watch=watch) and self.edits.customize:
            self.notes.append(NO_CHANGE)
        return model

    @cached_property
    @interruptible()
    def planner(self) -> Planner | None:
        """None if not even the objective can be told from the drivers' own variables."""
        model, stock = self._edited_and_stock()
        try:
            effects = list(self.effects(model))
            planner = Planner(model, stock, self.decisions, self.rules, self.outcomes(stock), effects)
        except DriversEditedError as reason:
            self.change = str(reason)
            return None
        self.change = planner.change
        return planner

    @cached_property
    def judge(self) -> Judge | None:
        """None if an edit of the formulation has changed the drivers, so that only the model can speak for them."""
        if self.planner is None or self.change:
            return None
        ties = self.ties or self.edited or self.edits.drivers is not None
        if self.setting.toll_factor == 0 and any(effect.kind is Kind.TOLL for effect in self.planner.effects):
            raise InputError("toll_factor must be above 0, or the design's tolls would steer nobody")
        return Judge(self.planner, self.drivers, self.equilibrium_gap, ties)

    @property
    def edited_model(self) -> pyo.ConcreteModel:
        """The model that holds the planner's edits, from which bounds and data are read."""
        return self.model if self.planner is None else self.planner.model

    def _edited_and_stock(self) -> tuple[pyo.ConcreteModel, pyo.ConcreteModel]:
        if not self.edited:
            return (model := self.planner_model()), model
        lacking = ""
        try:
            self.need_formulation("the formulation")
        except InputError as reason:
            if self.edits.builder is not None:
                raise InputError(f"{reason} without a builder") from None
            lacking = str(reason).partition(";")[0]
        if lacking or (self.edits.builder is None and self.slow_to_formulate):
            try:
                return self.customized(self.planner_model()), self.planner_model()
            except AttributeError as error:
                if not isinstance(error.obj, BlockData):
                    raise
                if lacking:
                    raise InputError(f"{error}: {lacking}, so customize has only the decisions and outcomes") from error
        return self.model, self.formulate(self.stock)
