"""Which FFT is used: mpi4py-fft's FFTW wherever it is installed, and otherwise SciPy's.

Each plan works on given arrays, and is a pair of functions that go there and back. Neither scales its result.
"""

import weakref
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from pmfg.parallel import mpi

Plan = tuple[Callable[[], Any], Callable[[], Any]]


class Fftw:
    name = "mpi4py-fft"

    def __init__(self) -> None:
        from mpi4py_fft import fftw, pencil

        self._fftw, self._pencil = fftw, pencil
        # Measured plans can round differently from run to run, which would spoil exact restarts.
        self._flags = (fftw.FFTW_ESTIMATE,)

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        return self._fftw.aligned(shape, n=32, dtype=dtype)

    def cosine(self, array: np.ndarray, axes: tuple[int, ...]) -> Plan:
        options = {"axes": axes, "flags": self._flags, "output_array": array}
        return self._fftw.dctn(array, **options), self._fftw.idctn(array, **options)

    def fourier(self, array: np.ndarray, output: np.ndarray, axes: tuple[int, ...]) -> Plan:
        there, back, options = self._fftw.fftn, self._fftw.ifftn, {"axes": axes, "flags": self._flags}
        if np.isrealobj(array):
            there, back = self._fftw.rfftn, partial(self._fftw.irfftn, s=[array.shape[axis] for axis in axes])
        return there(array, output_array=output, **options), back(output, output_array=array, **options)

    def transposition(self, comm: Any, array: np.ndarray, output: np.ndarray, split: int, join: int) -> Plan:
        whole = [*array.shape[:join], output.shape[join], *array.shape[join + 1 :]]
        transfer = self._pencil.Transfer(comm, whole, array.dtype, array.shape, split, output.shape, join)
        forward = partial(transfer.forward, array, output)
        weakref.finalize(forward, lambda: mpi.load().Is_finalized() or transfer.destroy())
        return forward, partial(transfer.backward, output, array)


class Scipy:
    name = "SciPy"

    def __init__(self) -> None:
        from scipy import fft

        self._fft = fft

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        return np.empty(shape, dtype)

    def cosine(self, array: np.ndarray, axes: tuple[int, ...]) -> Plan:
        return _plan(self._fft.dctn, self._fft.idctn, array, array, axes)

    def fourier(self, array: np.ndarray, output: np.ndarray, axes: tuple[int, ...]) -> Plan:
        if np.iscomplexobj(array):
            return _plan(self._fft.fftn, self._fft.ifftn, array, output, axes)
        return _plan(self._fft.rfftn, partial(self._fft.irfftn, s=[array.shape[a] for a in axes]), array, output, axes)

    def transposition(self, comm: Any, array: np.ndarray, output: np.ndarray, split: int, join: int) -> Plan:
        before, after = np.array_split(array, comm.size, split), np.array_split(output, comm.size, join)
        return partial(_all_to_all, comm, before, after), partial(_all_to_all, comm, after, before)


def _plan(there: Any, back: Any, array: np.ndarray, output: np.ndarray, axes: tuple[int, ...]) -> Plan:
    return (
        lambda: np.copyto(output, there(array, axes=axes)),
        lambda: np.copyto(array, back(output, axes=axes, norm="forward")),
    )


def _all_to_all(comm: Any, parts: list[np.ndarray], places: list[np.ndarray]) -> None:
    sizes = [place.size for place in places]
    received = np.empty(sum(sizes), places[0].dtype)
    comm.Alltoallv([np.concatenate(parts, axis=None), [part.size for part in parts]], [received, sizes])
    for place, values in zip(places, np.split(received, np.cumsum(sizes)), strict=False):
        place[...] = values.reshape(place.shape)


def has_extra() -> bool:
    return find_spec("mpi4py_fft") is not None


@cache
def library() -> Fftw | Scipy:
    try:
        return Fftw() if has_extra() and mpi.is_installed() else Scipy()
    except ImportError:  # Its FFTW is not on this machine.
        return Scipy()
