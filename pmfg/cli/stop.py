"""Ask a running job to write a checkpoint and stop."""

import argparse

from pmfg.cli.arguments import add_directory
from pmfg.errors import InputError
from pmfg.storage.status import STOP, read_status


def configure(parser: argparse.ArgumentParser) -> None:
    add_directory(parser)


def execute(options: argparse.Namespace) -> int:
    state = read_status(options.directory)["state"]
    if state != "running":
        print(f"Nothing is running in {options.directory}; its state is {state}.")
        return 0
    try:
        (options.directory / STOP).touch()
    except OSError as error:
        raise InputError(
            f"{options.directory}: it cannot be written ({error.strerror}). Ask as the job's owner."
        ) from None
    print("Asked the run to stop with a checkpoint. Its own command resumes it.")
    return 0
