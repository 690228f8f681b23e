"""Compiling kernels once, and sharing them between ranks and runs.

Numba's own cache misses changes in the helpers a kernel calls, and mixes up entries when several
processes fill one index. So each version of the sources, on each kind of processor, has a directory
of its own, each entry has one signature, and a lock lets one process compile while the rest wait.
"""

import atexit
import contextlib
import fcntl
import functools
import gc
import hashlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import llvmlite.binding
import numba

T = TypeVar("T")


def _private(**options: Any) -> dict[str, Any]:
    """Those of Numba's undocumented options that this version has. They only make the code smaller and faster."""
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# Contraction gives fused multiply-adds, and leaves NaN, infinity and the order of sums alone.
OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"} | _private(_nrt=False)
_CALLED = OPTIONS | _private(no_cfunc_wrapper=True)
_INTERNAL = _CALLED | _private(no_cpython_wrapper=True)

METHOD_OPTIONS = _CALLED
RECORD_CLASSES: set[type] = set()  # those with compiled methods

helper: Callable[[Callable[..., Any]], Any] = numba.njit(**_INTERNAL)
inline: Callable[[Callable[..., Any]], Any] = numba.njit(**_INTERNAL, **_private(forceinline=True))
# Pasted into its caller, so that the scratch rows which it returns last as long as the caller does.
macro: Callable[[Callable[..., Any]], Any] = numba.njit(**_INTERNAL, inline="always")
# A sum vectorises only if it may be reordered.
summing: Callable[[Callable[..., Any]], Any] = numba.njit(**(_INTERNAL | {"fastmath": {"contract", "reassoc"}}))

_BLAS = "scipy.linalg.cython_blas"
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


def load_numba_without_blas() -> None:
    """For a process that is pmfg's own. Numba would load SciPy's BLAS, which is slow and which no kernel uses."""
    if _BLAS not in sys.modules:
        sys.modules[_BLAS] = None  # type: ignore[assignment]
        with contextlib.suppress(ImportError):
            import_module("numba.np.arraymath")
        del sys.modules[_BLAS]


@functools.cache
def directory() -> Path:
    """The first of the usual places that is writable, or else one that lasts for this process."""
    digest = hashlib.sha256(f"{sys.version}{numba.__version__}{numba.config.CPU_NAME}{sorted(_INTERNAL)}".encode())
    digest.update(
        f"{llvmlite.binding.get_host_cpu_name()}{llvmlite.binding.get_host_cpu_features().flatten()}".encode()
    )
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        text = source.read_bytes()
        if b"pmfg.compiled" in text or source.parent.name == "compiled" or b"NamedTuple" in text:
            # Numba compiles again for a file that has moved or been touched, so such entries are not ready.
            digest.update(text + os.fsencode(f"{source}{source.stat().st_mtime}"))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("PMFG_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR") or os.path.join(home, "pmfg")
    for root in (Path(chosen), Path(tempfile.gettempdir(), f"pmfg-{os.getuid()}")):
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code is run, so a directory that someone else put in a shared place is not trusted.
            if root == Path(chosen) or root.stat().st_uid == os.getuid():
                path = root.absolute() / digest.hexdigest()[:16]
                path.mkdir(exist_ok=True)
                with tempfile.TemporaryFile(dir=path):
                    return path
    path = Path(tempfile.mkdtemp(prefix="pmfg-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


@contextlib.contextmanager
def _numba_cache_in(path: Path) -> Iterator[None]:
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(path)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous


@contextlib.contextmanager
def watched(hear: Callable[[str], None]) -> Iterator[None]:
    """Tell a function the name of each entry that is not ready when it is needed."""
    _watchers.append(hear)
    try:
        yield
    finally:
        _watchers.remove(hear)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes many objects that last, so looking for garbage would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def cached(name: str, build: Callable[[Path, bool], T]) -> T:
    """Run `build(folder, cache)`, which compiles into the folder or loads from it."""
    global _seconds, _finished, _under_way
    started = time.perf_counter()
    folder = directory() / name
    ready = folder / "ready"
    _under_way = None if os.path.exists(ready) else started
    for hear in _watchers if _under_way else ():
        hear(name)
    try:
        with _numba_cache_in(folder), _without_collection():
            folder.mkdir(parents=True, exist_ok=True)
            if ready.exists():
                return build(folder, True)
            with open(folder / "lock", "w") as lock:
                with contextlib.suppress(OSError):  # Without locks, several processes write the same bytes.
                    fcntl.flock(lock, fcntl.LOCK_EX)
                if not ready.exists():
                    result = build(folder, True)
                    ready.touch()
                    return result
            return build(folder, True)
    except Exception:
        # A damaged entry or a full disk: drop the entry and do without. A true fault is raised again.
        shutil.rmtree(folder, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix="pmfg-") as scratch:
            return build(Path(scratch), False)
    finally:
        _finished, _under_way = _finished + bool(_under_way), None
        _seconds += time.perf_counter() - started


def _variants(values: tuple[Any, ...]) -> list[type | str]:
    found: list[type | str] = []
    for value in values:
        if not isinstance(value, tuple):
            continue
        if type(value) in RECORD_CLASSES:
            found.append(type(value))
        else:
            found += [value.variant] if hasattr(type(value), "variant") else _variants(value)  # type: ignore[attr-defined]
    return found


class kernel:
    """Decorates a function that Python calls.

    It is compiled, or loaded, at its first call with each class of record that has compiled methods. A record whose
    fields may have other types names them by its property `variant`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.compiled: dict[tuple[type | str, ...], Any] = {}
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        kinds = () if () in self.compiled else tuple(_variants(arguments))
        if kinds not in self.compiled:

            def build(_: Path, cache: bool) -> Any:
                dispatcher = numba.njit(**_CALLED, cache=cache and is_ours)(self.function)
                dispatcher.compile(tuple(numba.typeof(argument) for argument in arguments))
                dispatcher.disable_compile()
                return dispatcher

            # The cache would not notice a change in a class from outside the package.
            is_ours = all(kind.__module__.startswith("pmfg.") for kind in kinds if isinstance(kind, type))
            names = (
                self.function.__module__,
                self.function.__name__,
                *[getattr(kind, "__name__", str(kind)) for kind in kinds],
            )
            self.compiled[kinds] = cached(".".join(names), build)
        return self.compiled[kinds](*arguments)
