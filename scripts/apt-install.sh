#!/usr/bin/env bash
# Install the given Debian or Ubuntu packages, saying so.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "These are missing, and there is no apt-get to install them: $*" >&2
    echo "Load or install their equivalents (see docs/cluster.md), then try again." >&2
    exit 2
fi
as_root=()
if [ "$(id -u)" -ne 0 ]; then
    command -v sudo >/dev/null || { echo "Ask an administrator to run: apt-get install $*" >&2; exit 2; }
    as_root=(sudo)
fi
echo "Installing system packages${as_root[0]:+ with sudo}: $*"
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
