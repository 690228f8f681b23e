"""A problem's formulas by their dotted keys, and the names that each may use."""

from typing import Any

from pmfg.errors import InputError
from pmfg.problem.definitions import in_order
from pmfg.problem.formula import CONTROL, RHO, ZERO, Node, names_in, substitute
from pmfg.problem.names import controls_of, parse_as, users_names, written_out
from pmfg.problem.populations import OTHERS
from pmfg.problem.statement import Statement

# What each formula may depend on, besides the parameters. "space" is the axes and the data; a kernel's axes are a
# displacement, where the data have no value. "rho" is every density, and "economy" the aggregates and the prices.
_VARIABLES = {
    "hamiltonian.speed": ("t", "space", "economy"),
    "hamiltonian.congestion": ("rho", "economy"),
    "game.initial_density": ("space",),
    "game.final_density": ("space",),
    "game.running_cost": ("t", "space", "rho", "economy"),
    "game.terminal_cost": ("space", "rho", "economy"),
    "game.running_kernel": ("displacement",),
    "game.terminal_kernel": ("displacement",),
    "game.max_density": ("t", "space"),
    "game.source": ("t", "space"),
    "game.discount": ("prices",),  # Any other formula there has become a number.
    "grid.solid": ("space",),
}
BY_AXIS = {"game.viscosity": ("t", "space"), "game.drift": ("t", "space", "economy")}  # A list's keys end in the axis.
_BOUND = ("t", "space", "rho", "economy")
NAMED = {
    "exits": {"where": ("space",), "cost": ("t", "space")},
    "controls": {"velocity": (*_BOUND, "control"), "cost": (*_BOUND, "control"), "lower": _BOUND, "upper": _BOUND},
    "prices": {"clears": ("t", "economy"), "lower": (), "upper": ()},
}
_LISTED = {"aggregates": (*_BOUND, "controls"), "switch": ("t", "space")}  # Their entries are formulas.


def _table(problem: Statement, section: str) -> Any:
    if section == "switch":
        return problem._among.keys.switch if problem._among else {}
    return getattr(problem, section)


def text_of(problem: Statement, key: str) -> str | None:
    section, first, *rest = key.split(".")
    table = _table(problem, section)
    value = table[first] if isinstance(table, dict) else getattr(table, first)
    if rest:
        value = getattr(value, rest[0]) if section in NAMED else value[problem.grid.axes.index(rest[0])]
    return value if isinstance(value, str) else None


def formula_keys(problem: Statement) -> list[str]:
    """The dotted keys of the formulas that the problem has, other than its definitions."""
    keys = [*_VARIABLES, *dict.fromkeys(each for key in BY_AXIS for each in keys_by_axis(problem, key))]
    keys += [f"{group}.{name}.{key}" for group in NAMED for name in getattr(problem, group) for key in NAMED[group]]
    keys += [f"{group}.{name}" for group in _LISTED for name in _table(problem, group)]
    return [key for key in keys if text_of(problem, key) is not None]


def keys_by_axis(problem: Statement, key: str) -> list[str]:
    """The key of each axis's formula for the viscosity or the drift; none if it is a plain number, or absent."""
    value = getattr(problem.game, key.removeprefix("game."))
    if isinstance(value, tuple):
        return [f"{key}.{axis}" for axis in problem.grid.axes]
    return [key] * problem.grid.dimension if isinstance(value, str) else []


def densities(problem: Statement) -> dict[str, Node]:
    """The names of densities other than rho, and what each stands for."""
    among = problem._among
    everyone = list(among.populations) if among else []
    names = {"rho_total": Node("add", (RHO, Node("name", value=OTHERS))) if len(everyone) > 1 else RHO}
    names |= {f"rho_{name}": Node("name", value=f"rho_{name}") for name in everyone}
    names |= {f"rho_{among.name}": RHO} if among else {}
    taken = users_names(problem)
    return {name: node for name, node in names.items() if name not in taken}


def _names(problem: Statement, variables: tuple[str, ...], control: str = "") -> list[str]:
    groups = {
        "space": [*problem.grid.axes, *problem.data],
        "displacement": list(problem.grid.axes),
        "rho": ["rho", *densities(problem)],
        "economy": [*problem.aggregates, *problem.prices],
        "prices": list(problem.prices),
        "control": [control],
        "controls": controls_of(problem),
    }
    own = [name for group in variables for name in groups.get(group, [group])]
    return [*own, *problem.parameters]


def check_definitions(problem: Statement) -> None:
    """Those that nothing uses too."""
    names = _names(problem, _LISTED["aggregates"])
    trees = {name: parse_as(problem, f"definitions.{name}", text, names) for name, text in problem.definitions.items()}
    in_order("definitions", {name: names_in(node) for name, node in trees.items()})


def parsed(problem: Statement, key: str) -> Node:
    """The formula under a dotted key, with its definitions written out."""
    section, first, *rest = key.split(".")
    if section in NAMED:
        variables = NAMED[section][rest[0]]
    else:
        variables = _LISTED.get(section) or (_VARIABLES | BY_AXIS)[f"{section}.{first}"]
    node = written_out(problem, key, text_of(problem, key) or "", _names(problem, variables, first))
    if problem.grid.is_stationary and "t" in names_in(node):
        raise InputError(f"{key}: it depends on t, which a stationary game lacks. Remove that, or set grid.horizon.")
    return node


def tree(problem: Statement, key: str) -> Node:
    """Likewise, as the scheme takes it. In an aggregate, a control that this population lacks is 0."""
    section, first, *_ = key.split(".")
    return _resolved(problem, parsed(problem, key), {first: CONTROL} if section == "controls" else {})


def tree_of_text(problem: Statement, name: str, text: str) -> Node:
    """Likewise for a formula that is none of the problem's own. It may use what an aggregate may."""
    names = [each for each in _names(problem, _LISTED["aggregates"]) if each != "t" or not problem.grid.is_stationary]
    return _resolved(problem, written_out(problem, name, text, names), {})


def _resolved(problem: Statement, node: Node, more: dict[str, Node]) -> Node:
    meanings = densities(problem) | {name: ZERO for name in controls_of(problem) if name not in problem.controls} | more
    for name in sorted(names_in(node) & set(meanings)):
        node = substitute(node, name, meanings[name])
    return node


def varies_in_space(problem: Statement, node: Node) -> bool:
    return bool(names_in(node) & {*problem.grid.axes, *problem.data})
