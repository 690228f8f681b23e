"""Where compiled kernels are found and kept: a file for each, in a directory for each version of the sources.

Those that were built with the package come first, and then the user's cache. A lock lets one process compile a
missing kernel while the others wait for it.
"""

import contextlib
import fcntl
import functools
import gc
import hashlib
import os
import re
import shutil
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import llvmlite.binding
import numba

from pmfg.compiled import levels

PACKAGE = Path(__file__).parent.parent
BUILT = PACKAGE / "compiled" / "built"
SUFFIX = ".kernel"
_WITHOUT_KERNELS = "analysis", "cli", "plotting", "runtime"
_UNUSED = 30 * 86400.0  # seconds, after which a directory of the cache is removed

_seconds = 0.0
_finished = 0  # entries that this process has found cold, and has seen through
_under_way: float | None = None  # since when it has been at one
_watchers: list[Callable[[str], None]] = []


def compile_seconds() -> float:
    """The time this process has spent compiling kernels or loading them."""
    return _seconds


class Compiling(NamedTuple):
    finished: int
    is_under_way: bool
    seconds: float


def compiling() -> Compiling:
    """How far this process is with entries that were not ready. Another thread may ask."""
    since = _under_way
    return Compiling(_finished, since is not None, _seconds + (time.perf_counter() - since if since else 0.0))


@functools.cache
def fingerprint() -> str:
    """Of all that the machine code depends on, but the processor. It is the same wherever the package is."""
    digest = hashlib.sha256(f"{sys.implementation.cache_tag} {numba.__version__.split('.')[:2]}".encode())
    for source in sorted(each for each in PACKAGE.rglob("*.py") if each.parent.name not in _WITHOUT_KERNELS):
        text = source.read_bytes()
        if b"pmfg.compiled" in text or source.parent.name == "compiled" or b"NamedTuple" in text:
            digest.update(text)
    return digest.hexdigest()[:16]


def _roots() -> list[Path]:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("PMFG_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR") or os.path.join(home, "pmfg")
    return [Path(chosen).absolute(), Path(tempfile.gettempdir(), f"pmfg-{os.getuid()}")]


@functools.cache
def _own_name() -> str:
    """The user's cache is for the exact processor, or for the one that NUMBA_CPU_NAME names."""
    host = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return hashlib.sha256(f"{fingerprint()} {chosen} {host}".encode()).hexdigest()[:16]


def _is_trusted(root: Path) -> bool:
    """Cached code is run, so a directory that someone else put in a shared place is not."""
    with contextlib.suppress(OSError):
        return root == _roots()[0] or root.stat().st_uid == os.getuid()
    return False


@functools.cache
def readable() -> list[Path]:
    """The directories in which to look, in order."""
    built = [] if numba.config.CPU_NAME else [BUILT / fingerprint() / level for level in levels.supported()]
    own = [root / _own_name() for root in _roots() if _is_trusted(root)]
    for path in own:
        with contextlib.suppress(OSError):
            os.utime(path)  # It is in use.
    return [*list(filter(os.path.isdir, built))[:1], *own]


@functools.cache
def directory() -> Path | None:
    """The first of the usual places that is writable."""
    for root in _roots():
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_trusted(root):
                (path := root / _own_name()).mkdir(exist_ok=True)
                with tempfile.TemporaryFile(dir=path):
                    _prune(root)
                    return path
    return None


def _prune(root: Path) -> None:
    """The root may hold other programs' files too."""
    for path in root.iterdir():
        with contextlib.suppress(OSError):
            is_old = re.fullmatch("[0-9a-f]{16}", path.name) and time.time() - path.stat().st_mtime > _UNUSED
            if is_old and all(each.name.startswith("pmfg") for each in path.iterdir()):
                shutil.rmtree(path)


def read(path: Path) -> bytes | None:
    """None if it is missing or damaged."""
    with contextlib.suppress(OSError, zlib.error):
        return zlib.decompress(path.read_bytes())
    return None


def write(path: Path, data: bytes) -> None:
    """A reader never sees a part of it."""
    draft = path.with_name(f"{path.name}.{os.uname().nodename}-{os.getpid()}")
    try:
        draft.write_bytes(zlib.compress(data))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def timed() -> Iterator[None]:
    """For loading or compiling. Both make many objects that last, so looking for garbage would only slow them."""
    global _seconds
    started, was_enabled = time.perf_counter(), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
        _seconds += time.perf_counter() - started


@contextlib.contextmanager
def watched(hear: Callable[[str], None]) -> Iterator[None]:
    """Tell a function the name of each entry that is not ready when it is needed."""
    _watchers.append(hear)
    try:
        yield
    finally:
        _watchers.remove(hear)


def cached(name: str, build: Callable[[], bytes], may_keep: bool = True) -> bytes:
    """An entry, from `build` if it is nowhere to be found. A cache that cannot be written is done without."""
    global _finished, _under_way
    for folder in readable() if may_keep else ():
        if (data := read(folder / (name + SUFFIX))) is not None:
            return data
    _under_way = time.perf_counter()
    try:
        for hear in _watchers:
            hear(name)
        home = directory() if may_keep else None
        return _build_once(home / (name + SUFFIX), build) if home else build()
    finally:
        _finished, _under_way = _finished + 1, None


def _build_once(path: Path, build: Callable[[], bytes]) -> bytes:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Without locks, several processes write the same bytes.
            fcntl.flock(stack.enter_context(path.with_suffix(".lock").open("w")), fcntl.LOCK_EX)
        if (data := read(path)) is None:
            data = build()
            with contextlib.suppress(OSError):
                write(path, data)
        return data
