"""Several hosts on this machine: network namespaces, joined by a bridge in a namespace that has no way out."""

import contextlib
import os
import shlex
import signal
import subprocess
from pathlib import Path

from commands import ENVIRONMENT, run

APART = ["unshare", "--net", "--mount", "--uts"]
NETWORK = "10.77.0"
OPEN_MPI = {"plm_rsh_no_tree_spawn": "1", "pml": "ob1", "btl": "tcp,vader,self"}


def can_make_hosts():
    with contextlib.suppress(OSError):
        return not run([*APART, "sh", "-c", "ip link add bridge type bridge && nsenter --version"]).returncode
    return False


class Hosts:
    """Each is named by its address, and has a name, a /dev/shm, a TMPDIR and a cache of its own. It is a context."""

    def __init__(self, home, count):
        self.home, self.names, self._holders = home, [f"{NETWORK}.{n}" for n in range(1, count + 1)], {}

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.push(self)
            switch = self._hold("switch", "ip link add hub type bridge && ip link set hub up")
            for number, name in enumerate(self.names):
                (self.home / name / "tmp").mkdir(parents=True)
                pid = self._hold(name, f"hostname host{number} && mount -t tmpfs none /dev/shm && ip link set lo up")
                cable = f"ip link add port{number} type veth peer name eth0 netns {pid}"
                self._set_up(switch, f"{cable} && ip link set port{number} master hub up")
                self._set_up(pid, f"ip address add {name}/24 dev eth0 && ip link set eth0 up")
            cases = "".join(f'{name}) exec {shlex.join(self.on(name))} sh -c "$*";;\n' for name in self.names)
            (agent := self.home / "agent").write_text(
                f"#!/bin/sh\nhost=$1\nshift\ncase $host in\n{cases}esac\nexit 1\n"
            )
            agent.chmod(0o700)
            stack.pop_all()
        return self

    def __exit__(self, *_):
        for name in list(self._holders):
            self.lose(name)

    def _hold(self, name, script):
        """The namespaces last as long as a process that waits for its input to end."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = subprocess.Popen([*APART, "sh", "-c", f"{script} && echo up && cat"], env=ENVIRONMENT, **pipes)
        if holder.stdout.readline() != b"up\n":
            holder.communicate()
            raise RuntimeError(f"{name} could not be made")
        self._holders[name] = holder
        return holder.pid

    def _set_up(self, pid, script):
        done = run(["nsenter", "--target", str(pid), "--net", "sh", "-c", script])
        assert not done.returncode, done.stderr

    def on(self, name):
        """What to put before a command."""
        own = {"TMPDIR": self.home / name / "tmp", "PMFG_CACHE_DIR": self.home / name / "cache"}
        entry = ["nsenter", "--target", str(self._holders[name].pid), "--net", "--mount", "--uts", f"--wd={self.home}"]
        return [*entry, "env", *[f"{key}={value}" for key, value in own.items()]]

    def mpirun(self, names):
        """Two ranks on each, launched from the first."""
        options = OPEN_MPI | {"plm_rsh_agent": self.home / "agent"}
        settings = [word for key, value in options.items() for word in ("--mca", key, str(value))]
        return [*self.on(names[0]), "mpirun", *settings, "--host", ",".join(f"{name}:2" for name in names)]

    def lose(self, name):
        """Kill all that runs there."""
        holder = self._holders.pop(name)
        namespace = os.readlink(f"/proc/{holder.pid}/ns/net")
        assert namespace != os.readlink("/proc/self/ns/net")
        for link in Path("/proc").glob("[0-9]*/ns/net"):
            with contextlib.suppress(OSError):
                if os.readlink(link) == namespace:
                    os.kill(int(link.parts[2]), signal.SIGKILL)
        holder.communicate()
