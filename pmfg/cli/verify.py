"""Recompute a solution's residuals, mass and exploitability from its file alone."""

import argparse
import json
import math

from pmfg.cli.arguments import add_directory


def configure(parser: argparse.ArgumentParser) -> None:
    add_directory(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, for scripts")


def execute(options: argparse.Namespace) -> int:
    from pmfg.analysis.verification import verify
    from pmfg.parallel.team import Team

    team = Team()
    findings = verify(team, options.directory)
    passed = all(finding.passes for finding in findings)
    if team.is_root and options.json:
        values = {name: value if math.isfinite(value) else None for name, value, _ in findings}
        print(json.dumps({"passed": passed} | values), flush=True)
    elif team.is_root:
        for finding in findings:
            verdict = "" if finding.limit is None else "ok" if finding.passes else f"FAILED: above {finding.limit:.3g}"
            if finding.limit is None and math.isnan(finding.value):
                verdict = "not found: the best response needs more memory, or could not be solved"
            print(f"{finding.name:<21}{finding.value:<11.3g}{verdict}".rstrip())
        print("Verified" if passed else "Not verified: this file does not hold a solution of its problem", flush=True)
    return 0 if passed else 1
