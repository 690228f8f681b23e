"""A problem's tables as they are given. The modules that check and interpret them need no more than this."""

from typing import Any, NamedTuple

from pydantic import Field, PrivateAttr

from pmfg.problem.grid import Grid
from pmfg.problem.section import Formula, Number, Section
from pmfg.problem.tables import Control, Exit, Game, Hamiltonian, Population, Price, Solver


class Among(NamedTuple):
    """What a population's problem knows of the whole."""

    name: str
    populations: dict[str, Population]
    controls: tuple[str, ...]  # the names of every population's
    own_names: frozenset[str]  # of the parameters and maps that may differ between them

    @property
    def keys(self) -> Population:
        return self.populations[self.name]


class Statement(Section):
    grid: Grid
    hamiltonian: Hamiltonian = Hamiltonian()
    game: Game = Game()
    exits: dict[str, Exit] = Field(default_factory=dict)
    controls: dict[str, Control] = Field(default_factory=dict)
    populations: dict[str, Population] = Field(default_factory=dict)
    aggregates: dict[str, Formula] = Field(default_factory=dict)
    prices: dict[str, Price] = Field(default_factory=dict)
    definitions: dict[str, Formula] = Field(default_factory=dict)
    parameters: dict[str, Number] = Field(default_factory=dict)
    data: dict[str, Any] = Field(default_factory=dict)
    solver: Solver = Solver()

    _among: Among | None = PrivateAttr(default=None)  # if it stands for one population of another problem
