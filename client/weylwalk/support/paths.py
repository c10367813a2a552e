"""Where weylwalk keeps what it can rebuild."""

import os
from pathlib import Path


def cache_directory() -> Path:
    if chosen := os.environ.get("WEYLWALK_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "weylwalk"
