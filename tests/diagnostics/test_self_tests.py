import numpy as np
import pytest

import hybridvar
from hybridvar.diagnostics import self_tests
from hybridvar.geometry import Basis, SpectralRoot
from tests.cases import Case


@pytest.mark.parametrize(("kind", "method"), [("sphere", "hybrid"), ("ring", "letkf")])
def test_a_sound_set_up_passes(kind, method):
    case = Case(kind)
    result = hybridvar.check(case.config(method=method), ensemble=case.ensemble)
    assert result.passed
    assert len(result.table) >= 7


def test_a_root_of_the_wrong_size_fails_the_impulse_test(monkeypatch):
    original = SpectralRoot.sharing
    monkeypatch.setattr(
        SpectralRoot, "sharing", lambda parts: original([(basis, 1.01 * amplitude) for basis, amplitude in parts])
    )
    case = Case()
    table = hybridvar.check(case.config(), ensemble=case.ensemble, observations=case.table).table
    assert (table.passed != table.name.str.contains("variance of")).all()


def test_points_that_differ_from_the_grid_fail(monkeypatch):
    original = Basis.all_at
    monkeypatch.setattr(Basis, "all_at", lambda self, coefficients, y, x: original(self, coefficients, y, 0 * x))
    case = Case(members=7)
    table = hybridvar.check(case.config(), ensemble=case.ensemble).table.set_index("name")
    assert not table.passed["ensemble covariance: at points and on the grid"]


@pytest.mark.parametrize("function", [lambda x: x + 0.01 * x**3, lambda x: 0 * x, lambda x: x + 1])
def test_the_adjoint_test_fails_on_what_is_not_linear_or_is_zero(function, x64):
    assert not self_tests.adjoint_test("", function, 20, np.random.default_rng(0)).passed
