"""Say whether a run is running, stopped, failed or converged."""

import argparse
import json

from pmfg.cli.arguments import add_directory
from pmfg.storage.status import read_status


def configure(parser: argparse.ArgumentParser) -> None:
    add_directory(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, for scripts")


def execute(options: argparse.Namespace) -> int:
    status = read_status(options.directory)
    if options.json:
        print(json.dumps(status))
        return 0
    formats = {
        "iteration": "iteration {}",
        "phase": "{}",
        "residual": "residual {:.2e}",
        "tolerance": "tolerance {:g}",
        "seconds": "{:.1f} s",
    }
    progress = ", ".join(text.format(status[key]) for key, text in formats.items() if status[key] is not None)
    print(f"{status['state']}: {progress or 'starting'}")
    if status["state"] in ("stopped", "failed") and status["message"]:
        print(status["message"])
    return 0
