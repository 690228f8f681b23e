"""A solve or a sweep on ranks that a lone process has started. `rank.py` is their side."""

import dataclasses
import logging
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pmfg.errors import ProblemWarning
from pmfg.outcome import STOPPED_CODE, Outcome
from pmfg.parallel.spawn import Ended, Ranks
from pmfg.problem.model import Problem
from pmfg.runtime.run import Files, callers_level
from pmfg.runtime.solving import Trial, as_ended
from pmfg.runtime.supervisor import LOGGER, Limits
from pmfg.solution import Solution
from pmfg.solvers import memory
from pmfg.solvers.methods import layout_for
from pmfg.storage.header import Header

if TYPE_CHECKING:
    from pmfg.analysis.labelled import Swept


class SolveOrder(NamedTuple):
    problem: Problem | None  # for rank 0 alone
    files: Files
    limits: Limits
    wants_stopped_fields: bool
    start: tuple[Header, dict[str, str | None]] | None  # a solution in memory, with the files of its fields


class SweepOrder(NamedTuple):
    group: int
    trials: list[Trial]
    limits: Limits
    fields: bool


def _results(ranks: Ranks, orders: list[Any], limits: Limits) -> tuple[list[Any], dict[str, np.ndarray]]:
    """Each rank's result, and the fields whose blocks they sent. Everything else that they say is passed on here."""
    results, fields, warned = dict[int, Any](), dict[str, np.ndarray](), set[str]()
    bare = dataclasses.replace(limits, stop=None, progress=None, waiting=None)
    for rank, message in ranks.converse(lambda rank: orders[rank]._replace(limits=bare), limits.stop or bool):
        match message:
            case "progress", progress if limits.progress:
                limits.progress(progress)
            case "waiting", reason if limits.waiting:
                limits.waiting(reason)
            case "log", entries if LOGGER.isEnabledFor(entries["levelno"]):
                LOGGER.handle(logging.makeLogRecord(entries))
            case "warning", text if text not in warned:
                warned.add(text)
                warnings.warn(text, ProblemWarning, stacklevel=callers_level())
            case "block", name, shape, index:
                ranks.read_into(rank, fields.setdefault(name, np.empty(shape))[index])
            case "error", error:
                raise error
            case "result", result:
                results[rank] = result
                if len(results) == ranks.count:
                    break
    return [results[rank] for rank in range(ranks.count)], fields


def solve_on_ranks(
    ranks: Ranks, problem: Problem, files: Files, limits: Limits, wants_stopped_fields: bool = True
) -> tuple[Outcome, Solution | None]:
    """There is a solution only if it is not in the output directory."""
    start, given = None, files.start_from
    if isinstance(given, Solution):
        files = dataclasses.replace(files, start_from=given._path)
        if given._path is None:  # Each rank then reads its own part.
            paths = {name: str(ranks.folder / f"{name}.npy") for name in ("rho", "phi", "phi_relative")}
            for name in paths.keys() & given._fields.keys():
                np.save(paths[name], given._fields[name])
            start = given._header, {name: paths.get(name) for name in given._fields}
    order = SolveOrder(problem, files, limits, wants_stopped_fields, start)
    try:
        results, fields = _results(ranks, [order, *[order._replace(problem=None)] * (ranks.count - 1)], limits)
    except Ended as failure:
        if limits.may_exit and failure.code == STOPPED_CODE:  # The wall time ran out while they compiled.
            return Outcome.STOPPED, None
        raise
    outcome, header = results[0]
    return outcome, header and Solution(as_ended(header, outcome), fields)


def groups_for(trials: list[Trial], ranks: int) -> int:
    """As many as memory allows, since values that are solved side by side need no communication."""

    def fits(groups: int) -> bool:
        size = ranks // groups
        needs = [memory.needed(each.problem, layout_for(each.problem, size), size) for each in trials]
        return ranks * max(need.newton + need.maps for need in needs) <= memory.available()

    return next(filter(fits, range(min(ranks, len(trials)), 1, -1)), 1)


def sweep_on_ranks(ranks: Ranks, trials: list[Trial], limits: Limits, fields: bool) -> list["Swept"]:
    """Each group of ranks takes a run of neighbouring values."""
    count = groups_for(trials, ranks.count)
    shares = [trials[len(trials) * group // count : len(trials) * (group + 1) // count] for group in range(count)]
    groups = [rank * count // ranks.count for rank in range(ranks.count)]
    orders = [SweepOrder(group, shares[group], limits, fields) for group in groups]
    return [each for result in _results(ranks, orders, limits)[0] for each in result]
