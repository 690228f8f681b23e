"""List the built-in problems."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Solve one with pmfg run NAME, or copy it to edit with pmfg init NAME."


def execute(options: argparse.Namespace) -> int:
    from pmfg.problem.file import examples

    for name, path in examples().items():
        print(f"{name:<21}{path.read_text().splitlines()[0].lstrip('# ')}")
    return 0
