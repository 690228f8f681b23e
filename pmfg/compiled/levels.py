"""Generic levels of processors. Code for one level runs on every processor that has its features."""

import platform

import llvmlite.binding

# By LLVM's names, the least first. Each has the features of those before it too.
_X86 = {
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}
_ARM = {"generic": ""}
LEVELS = {"x86_64": _X86, "aarch64": _ARM, "arm64": _ARM}.get(platform.machine().lower(), {})


def supported() -> list[str]:
    """By this processor, the best first."""
    has, found = llvmlite.binding.get_host_cpu_features(), list[str]()
    for level, features in LEVELS.items():
        if not all(has.get(feature) for feature in features.split()):
            break
        found.insert(0, level)
    return found
