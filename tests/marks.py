import pytest


def long(*values):
    """Parameters that run under `make test-long`. A tuple holds the arguments of one case."""
    return [pytest.param(*(own if isinstance(own, tuple) else [own]), marks=pytest.mark.long) for own in values]
