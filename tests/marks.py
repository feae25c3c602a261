import pytest


def long(*values):
    """Parameters that run under `make test-long`. A tuple holds the arguments of one case."""
    return [pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.long) for case in values]
