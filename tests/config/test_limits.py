import pytest

import hybridvar
from hybridvar import InputError, limits
from hybridvar.config import load
from tests.cases import Case

LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 1_000_001, "longer than 1,000,000 characters"),
        ("output: " + "[" * 5000, "nested more than 32"),
        ("a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 50)), "nested more than 32"),
        (LAUGHS, "more than 200,000 values"),
        ("model: &a {parameters: *a}", "contains it"),
        ("hybrid: {static_weight: 1e999999999}", "not a number"),
        ("output: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("method: hybrid\nMethod: 3dvar", "given twice"),
    ],
    ids=range(8),
)
def test_a_configuration_beyond_the_limits_is_refused(text, message, tmp_path):
    (tmp_path / "big.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "big.yaml")


def test_ordinary_aliases_and_any_letter_case_are_read(tmp_path):
    text = "Method: 3DVar\nSTATIC: {Variables: {T: &own {Sigma: 1, length: 5 KM}, u: *own}, balance: Geostrophic}"
    (tmp_path / "typed.yaml").write_text(text + "\nInput: {Ensemble: a.nc}")
    config = load(tmp_path / "typed.yaml", ["Solver.Method=CG"])
    assert (config.method, config.static.balance, config.solver.method) == ("3dvar", "geostrophic", "cg")
    assert config.static.variables["T"] == config.static.variables["u"]
    assert config.input.ensemble == [tmp_path / "a.nc"]


def test_work_too_large_for_memory_is_refused_before_it_starts(monkeypatch):
    config = {"model": {"name": "lorenz96", "parameters": {"size": 10**6}}, "cycling": {"cycles": 1, "members": 10**5}}
    with pytest.raises(InputError, match="limit is 4,000,000,000"):
        hybridvar.run(config | {"observations": {"networks": {"a": {"count": 1, "errors": {"state": 1}}}}})
    monkeypatch.setattr(limits, "CONTROL", 100)
    with pytest.raises(InputError, match=r"control vector would have .* Lengthen"):
        Case().analyse()
