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
    from pmfg.parallel.communicator import Communicator

    comm = Communicator()
    findings, remarks = verify(comm, options.directory)
    passed = all(finding.passes for finding in findings)
    if comm.is_root and options.json:
        values = {one.name: one.value if math.isfinite(one.value) else None for one in findings}
        print(json.dumps({"passed": passed} | values | {"notes": list(map(str, remarks))}), flush=True)
    elif comm.is_root:
        width = max(20, *[len(finding.name) for finding in findings]) + 1
        for finding in findings:
            if math.isnan(finding.value):
                reason = finding.advice or "a value is not finite"
                print(f"{finding.name:<{width}}{'-':<11}FAILED: not computed, as {reason}")
            else:
                verdict = "ok" if finding.passes else f"FAILED: above {finding.limit:.3g}"
                print(f"{finding.name:<{width}}{finding.value:<11.3g}{verdict}")
        is_wrong = any(not one.passes and not (one.advice and math.isnan(one.value)) for one in findings)
        cause = "this file does not hold a solution of its problem" if is_wrong else "not everything could be checked"
        for remark in remarks:
            print(f"{'Warning' if remark.warning else 'Note'}: {remark}")
        but = " as a solution on this grid and in this box, but see above" * any(each.warning for each in remarks)
        print(f"Verified{but}" if passed else f"Not verified: {cause}", flush=True)
    return 0 if passed else 1
