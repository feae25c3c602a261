from pathlib import Path

import pytest

from hybridvar import InputError
from hybridvar.config import dump, load


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("localisation: {length: 5 km}", "unknown key 'localisation'. Did you mean 'localization'"),
        ("localization: {lenght: 5 km}", "unknown key 'localization.lenght'. Did you mean 'length'"),
        ("static: {variables: {t: {sigm: 1, length: 5 km}}}", "Did you mean 'sigma'"),
        ("observations: {quality_control: {treshold: 3}}", "Did you mean 'threshold'"),
        ("ensemble_scale: 2", "belongs under 'hybrid'"),
        ("static: {variables: {t: {sigma: 1}}}", "static.variables.t.length is missing"),
        ("static: {variables: {t: {sigma: -1, length: 5 km}}}", "static.variables.t.sigma: -1 must not be negative"),
        ("localization: {length: 5 kg}", "cannot convert 'kg'"),
        ("localization: {length: -5 km}", "greater than 0"),
        ("localization: {length: '1,500 km'}", "needs a number and a unit"),
        ("localization: {length: 5 km, support: 9 km}", "exactly one"),
        ("localization: 500 km", "or the word none"),
        ("hybrid: {static_weight: 2}", "write β = 2 as 1/2"),
        ("hybrid: {static_weight: 1/0}", "not a number"),
        ("hybrid: {static_weight: {300: 1}}", "needs a number and a unit"),
        ("hybrid: {ensemble_scale: .nan}", "not a number"),
        ("hybrid: {ensemble_scale: true}", "not a number"),
        ("method: hybird", "Did you mean 'hybrid'"),
        ("method: hybrid\nmethod: etkf", "line 2: 'method' is given twice"),
        ("solver:\n\ttolerance: 1", "spaces, not tabs"),
        ("solver: fast", "solver: expected keys and values"),
        ("input: {time: 01/02/2020}", "day or its month first"),
        ("", "expected keys and values"),
    ],
)
def test_a_fault_is_named_with_its_file_and_key(text, message, tmp_path):
    (path := tmp_path / "bad.yaml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=f"(?s)bad.yaml: .*{message}"):
        load(path)


def test_paths_follow_the_file_and_settings_the_working_directory(tmp_path):
    (path := tmp_path / "a.yaml").write_text("input: {ensemble: m/*.nc, background: b.nc}\nlocalization: none")
    config = load(path, ["observations.files=[o.csv]", "input.background=null", "localization.length=5 km"])
    assert config.input.ensemble == [tmp_path / "m/*.nc"]
    assert config.observations.files == [Path.cwd() / "o.csv"]
    assert (config.input.background, config.localization.length) == (None, "5 km")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_what_is_dumped_loads_the_same(tmp_path, encoding):
    text = "hybrid: {ensemble_weight: 10/11}\r\nsolver: {tolerance: 1e-5}\r\n"
    text += "observations: {withhold: {station: [01001, NO, '1e3']}}"
    (path := tmp_path / "a.yaml").write_bytes(text.encode(encoding))
    config = load(path, ["localization.support=16 km", "input.time=2020-01-01T06:00+01:00"])
    assert config.observations.withhold == {"station": ["01001", "NO", "1e3"]}
    assert (config.hybrid.static_weight, config.input.time) == (None, "2020-01-01T05:00:00")
    path.write_text(dump(config), "utf-8")
    assert load(path).model_dump() == config.model_dump()


@pytest.mark.parametrize("flag", ["off", "no", 0])
def test_a_setting_leaves_off_the_checks_that_a_word_turned_off(flag):
    config = load({"observations": {"quality_control": flag}}, ["observations.quality_control.buddy=true"])
    checks = config.observations.quality_control
    assert (checks.background, checks.duplicates, checks.buddy) == (False, False, 4)


def test_settings_change_only_what_they_name(tmp_path):
    checks = load({"observations": {"quality_control": False}}, ["observations.quality_control.duplicates=true"])
    assert (checks.observations.quality_control.background, checks.observations.quality_control.duplicates) == (
        False,
        True,
    )
    load({}, ["static.variables.anything.sigma=null"])
    with pytest.raises(InputError, match="Did you mean 'length'"):
        load({}, ["localization.lenght=null"])
    (path := tmp_path / "a.yaml").write_text("model: m\ncycling: {cycles: 1}\nstudy: {runs: {a: {static.file: b}}}")
    assert load(path).study.runs["a"] == {"static.file": str(tmp_path / "b")}
