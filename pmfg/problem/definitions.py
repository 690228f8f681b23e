"""Named formulas, and names that stand on one another."""

import graphlib
from collections.abc import Callable, Collection, Mapping

from pmfg.errors import InputError
from pmfg.problem.formula import MAX_DEPTH, MAX_LENGTH, Node, names_in


def in_order(table: str, uses: Mapping[str, Collection[str]]) -> list[str]:
    """The names of a table, each after those that it uses."""
    try:
        order = graphlib.TopologicalSorter({name: sorted(used) for name, used in uses.items()}).static_order()
        return [name for name in order if name in uses]
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"{table}.{cycle[0]}: it depends on itself, in the cycle {' -> '.join(cycle)}. "
            "Write one of these without the next, or make it a price."
        ) from None


def expand(node: Node, key: str, definitions: Collection[str], parse: Callable[[str], Node]) -> Node:
    """A formula with the definitions written out. `parse` gives the tree of one, and they must have no cycle."""
    trees: dict[str, Node] = {}
    waiting = names_in(node).intersection(definitions)
    while waiting:
        trees |= {name: parse(name) for name in sorted(waiting)}
        waiting = set().union(*[names_in(trees[name]) for name in waiting]).intersection(definitions) - set(trees)
    done: dict[str, tuple[Node, int, int]] = {}

    def write_out(part: Node) -> tuple[Node, int, int]:
        """With its size and its depth."""
        if not part.arguments:
            return done.get(part.value, (part, 1, 0))
        arguments, sizes, depths = zip(*map(write_out, part.arguments), strict=True)
        if sum(sizes) > MAX_LENGTH or max(depths) > MAX_DEPTH:
            raise InputError(f"{key}: with its definitions written out, the formula is too long. Simplify them.")
        return part._replace(arguments=arguments), 1 + sum(sizes), 1 + max(depths)

    for name in in_order("definitions", {name: names_in(each) for name, each in trees.items()}):
        done[name] = write_out(trees[name])
    return write_out(node)[0] if done else node
