"""Choosing the verb, and turning every failure into one message and an exit code."""

import argparse
import os
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from pmfg.errors import InputError, PmfgError, require_posix
from pmfg.parallel import mpi
from pmfg.parallel.launcher import THREADS, is_launched, launch
from pmfg.version import __version__

_VERBS = ("run", "check", "compile", "status", "stop", "verify", "accuracy", "plot", "examples", "init", "bench")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    # Before NumPy loads: its BLAS would start a thread for each core in each rank.
    for name in THREADS:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1").split(",")[0])
    launched = launch()
    if arguments is None and not is_launched():
        mpi.defer_start()
    try:
        require_posix()
        parser = _Parser(prog="pmfg", description="A parallel solver for mean-field games.", allow_abbrev=False)
        parser.add_argument("--version", action="version", version=f"pmfg {__version__}")
        verbs = parser.add_subparsers(required=True, metavar="VERB")
        for verb in _VERBS:
            module = import_module(f"pmfg.cli.{verb}")
            subparser = verbs.add_parser(verb, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
            subparser.set_defaults(execute=module.execute, started=started)
            module.configure(subparser)
        options = parser.parse_args(arguments)
        code: int = options.execute(options)
    except PmfgError as error:
        is_cut_off = launched.rank > 0 and mpi.world_size() == 1
        # Where the launcher tells rank 0 of no others, it may see nothing wrong, so they must speak.
        if not launched.rank or (is_cut_off and not launched.is_size_told):
            print(f"pmfg: error: {error}", file=sys.stderr, flush=True)
        elif is_cut_off:
            return 0  # A launcher kills everyone at the first failure, perhaps before rank 0 has said why.
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return _give_up("interrupted", 130)
    except ImportError as error:
        return _give_up(f"the installation is incomplete ({error}). Reinstall pmfg; see its README.", 2)
    except Exception as error:
        if not isinstance(error, OSError | MemoryError):
            traceback.print_exc()
        return _give_up(f"rank {launched.rank} failed: {type(error).__name__}: {error}", 1)
    return code


def _give_up(message: str, code: int) -> int:
    """The other ranks cannot know of this failure, and would wait for ever."""
    print(f"pmfg: error: {message}", file=sys.stderr, flush=True)
    if mpi.world_size() > 1:
        mpi.loaded().COMM_WORLD.Abort(code)
    return code
