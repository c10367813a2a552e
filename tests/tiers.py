"""Cases that only `make test-all` runs. Every feature keeps at least one case in `make test`."""

import pytest


def exhaustive(*cases):
    """For `parametrize`. A tuple stands for several arguments."""
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.exhaustive)
        for case in cases
    ]
