"""Starting ranks on this machine from a lone process, and talking to them through a private socket.

A rank ends as soon as its connection closes, so none outlives the process that started it.
"""

import contextlib
import os
import queue
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pmfg.errors import InputError, RunError
from pmfg.parallel.launcher import child, cores, is_launched, launch

if TYPE_CHECKING:
    import numpy as np

_LOOK_EVERY = 0.05  # seconds
_GRACE = 5.0  # seconds for the launcher to end by itself
_STOP = "stop"
_OF_SCHEDULERS = "PBS_", "LSB_", "PE_HOSTFILE"  # The launcher would take other hosts from these.
# Open MPI 4 and 5 would refuse root and spare hardware threads, bind to fixed cores, and search for fast networks.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "^openib,ofi,uct,tcp",
}


def find_launcher() -> str | None:
    """One that was installed beside Python comes first, as its library does for mpi4py."""
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=places) or shutil.which("mpirun", path=places)


def _for_launcher(variables: dict[str, str], count: int) -> dict[str, str]:
    kept = {name: value for name, value in variables.items() if not name.startswith(_OF_SCHEDULERS)}
    kept |= {name: value for name, value in os.environ.items() if name.startswith("OMPI_MCA_")}
    sharing = {"OMPI_MCA_mpi_yield_when_idle": "1"} if count > cores() else {}
    return _OPEN_MPI | sharing | kept


def _bytes_of(contiguous: "np.ndarray") -> memoryview:
    return contiguous.reshape(-1).view("u1").data


class Ended(RunError):
    """The ranks ended before they had answered."""

    code = 0  # the launcher's


class Ranks:
    """Each runs `python -m module ADDRESS`, and makes a `Caller` of that. `name` is the option that asked for them."""

    def __init__(self, name: str, count: int, module: str) -> None:
        if is_launched():
            raise InputError(
                f"{name}: this process is a rank of a launched job already, and cannot start more. "
                f"Leave out {name}, and give the number to the launcher."
            )
        if not (launcher := find_launcher()):
            raise InputError(
                f'{name}: there is no MPI launcher. Load your cluster\'s MPI module, or install "pmfg[mpich]", '
                f"which brings one. Or leave out {name}."
            )
        line, variables = child(module)
        self.count, self._line = count, [launcher, "-n", str(count), *line]
        self._variables = _for_launcher(variables, count)
        self._connections: dict[Connection, int] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pmfg-")))  # for shared files
            self._output = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))
            self._listener = stack.enter_context(socket.socket(socket.AF_UNIX))
            # Only this user can enter the folder. A socket's path must be short, so it is reached through /proc.
            handle = os.open(self.folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            short = Path(f"/proc/{os.getpid()}/fd/{handle}")
            address = str((short if short.exists() else self.folder) / "socket")
            self._listener.bind(address)
            self._listener.listen(self.count)
            # In a session of their own, the ranks do not get the terminal's Ctrl-C. The caller decides what it means.
            self._process = subprocess.Popen(
                [*self._line, address],
                env=self._variables,
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                start_new_session=True,
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack:
            self._listener.close()
            for connection in self._connections:
                connection.close()
            for end in (self._process.terminate, self._process.kill):
                if not self._has_ended():
                    end()
            self._process.wait()

    def _has_ended(self) -> bool:
        """`Popen.wait` with a time-out would look only every 50 ms."""
        deadline = time.monotonic() + _GRACE
        while self._process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        return self._process.returncode is not None

    def converse(self, order_for: Callable[[int], Any], wants_stop: Callable[[], bool]) -> Iterator[tuple[int, Any]]:
        """Give each rank its order, and then yield its number with each of its messages, for ever."""
        stopped = set[Connection]()
        while True:
            ready = wait([self._listener, *self._connections], _LOOK_EVERY)
            if not ready and self._process.poll() is not None:
                raise self._failure()
            for source in ready:
                try:
                    if not isinstance(source, Connection):
                        new = Connection(self._listener.accept()[0].detach())
                        self._connections[new] = rank = new.recv()
                        new.send(order_for(rank))
                        continue
                    message = source.recv()
                except (EOFError, OSError):
                    raise self._failure() from None
                yield self._connections[source], message
            for connection in set(self._connections) - stopped if wants_stop() else ():
                stopped.add(connection)
                with contextlib.suppress(OSError):
                    connection.send(_STOP)

    def read_into(self, rank: int, out: "np.ndarray") -> None:
        """The array that came with the rank's last message. It is not pickled, which would copy it four times."""
        if not out.flags.c_contiguous:
            for part in out:
                self.read_into(rank, part)
            return
        (connection,), rest = [each for each, its in self._connections.items() if its == rank], _bytes_of(out)
        while rest:
            if not (count := os.readv(connection.fileno(), [rest])):
                raise self._failure()
            rest = rest[count:]

    def _failure(self) -> Ended:
        self._has_ended()
        self._output.seek(0)
        said = "\n".join([line for line in self._output.read().splitlines() if line.strip("- ")][-8:])
        failure = Ended(f"the ranks ended without an answer, perhaps for lack of memory. The launcher said:\n{said}")
        failure.code = self._process.returncode
        return failure


class Caller:
    """A rank's connection to the process that started it."""

    def __init__(self, address: str) -> None:
        (own := socket.socket(socket.AF_UNIX)).connect(address)
        self._connection, self._orders = Connection(own.detach()), queue.SimpleQueue[bytes]()
        self.wants_stop, self._is_done, self._sending = threading.Event(), False, threading.Lock()
        self.send(launch().rank)
        self._listening = threading.Thread(target=self._listen, daemon=True)
        self._listening.start()

    def _listen(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            self._orders.put(self._connection.recv_bytes())
            while self._connection.recv():
                self.wants_stop.set()
        if not self._is_done:
            os._exit(1)

    def order(self) -> bytes:
        """Pickled."""
        return self._orders.get()

    def send(self, message: Any, array: "np.ndarray | None" = None) -> None:
        with self._sending:
            self._connection.send(message)
            rest = memoryview(b"") if array is None else _bytes_of(array)
            while rest:
                rest = rest[os.write(self._connection.fileno(), rest) :]

    def finish(self, message: Any) -> None:
        """Send the last message, and wait until the caller has had every rank's."""
        self._is_done = True
        self.send(message)
        self._listening.join()
