"""Files with several times, against the dense Kalman update of the whole trajectory."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError
from tests.cases import Case, misfit

TIMES = pd.to_datetime(["2020-01-01T09", "2020-01-01T12", "2020-01-01T15"])


class Window:
    def __init__(self):
        self.cases = [Case(seed=seed, ny=6, nx=7) for seed in range(3)]
        self.case, self.slot = self.cases[0], np.arange(30) % 3
        self.ensemble = xr.concat([case.ensemble for case in self.cases], pd.Index(TIMES, name="time"))
        self.H = np.hstack([self.case.H * (self.slot == slot)[:, None] for slot in range(3)])
        mean = np.concatenate([case.members.mean(axis=0).ravel() for case in self.cases])
        minutes = pd.to_timedelta(np.linspace(-80, 80, 30), "min")
        self.table = self.case.table.assign(value=self.H @ mean + self.case.innovation, time=TIMES[self.slot] + minutes)
        self.perturbations = np.vstack([case.perturbations for case in self.cases])

    def analyse(self, method, *settings, **arguments):
        given = {"ensemble": self.ensemble, "observations": self.table} | arguments
        return hybridvar.analyse(self.case.config(method=method), settings=settings, **given)

    def increments(self, covariance):
        total = self.H @ covariance @ self.H.T + np.diag(self.case.error**2)
        return (covariance @ self.H.T @ np.linalg.solve(total, self.case.innovation)).reshape(3, -1)


@pytest.fixture(scope="module")
def window():
    return Window()


def test_4denvar_carries_alpha_with_the_members(window):
    case, ones = window.case, np.ones((3, 3))
    localised = np.kron(np.ones((21, 21)), case.domain.correlation(2)) * np.cov(window.perturbations)
    expected = window.increments((np.kron(ones, case.static_covariance()) + localised) / 2)
    result = window.analyse("4denvar")
    assert result.analysis["time"] == TIMES[1]
    assert misfit(case.flat(result.increment), expected[1]) < 1e-3
    means = np.stack([at_time.members.mean(axis=0).ravel() for at_time in window.cases])
    assert misfit(case.flat(result.window, "slot") - means, expected) < 1e-3
    assert misfit(result.feedback["an_depar"], case.innovation - window.H @ expected.ravel()) < 1e-3
    first = window.analyse("4denvar", "input.time=2020-01-01T09:00")
    assert misfit(case.flat(first.increment), expected[0]) < 1e-3

    observed = window.H @ window.perturbations
    gain = np.linalg.solve(np.cov(observed) + np.diag(case.error**2), observed @ window.cases[1].perturbations.T / 4)
    covariance = np.cov(window.cases[1].perturbations) - window.cases[1].perturbations @ observed.T / 4 @ gain
    assert misfit(np.cov(case.flat(result.members, "member").T), covariance) < 1e-9


def test_fgat_and_the_etkf_take_departures_at_their_own_times(window):
    middle = window.cases[1]
    expected = window.increments(np.kron(np.ones((3, 3)), middle.hybrid_covariance()))
    assert misfit(middle.flat(window.analyse("hybrid_fgat").increment), expected[1]) < 1e-3
    expected = window.increments(np.cov(window.perturbations))
    assert misfit(middle.flat(window.analyse("etkf", "input.times=all").increment), expected[1]) < 1e-9


@pytest.mark.long
def test_a_file_for_each_time_gives_the_same_and_late_reports_are_rejected(window, tmp_path):
    for time in TIMES:
        window.ensemble.sel(time=[time]).to_netcdf(tmp_path / f"at{time:%H}.nc")
    table = pd.concat([window.table, window.table[:1].assign(time=pd.Timestamp("2020-01-01T16:31"))])
    expected = window.case.flat(window.analyse("4denvar").increment)
    result = window.analyse("4denvar", ensemble=tmp_path / "at*.nc", observations=table, output=tmp_path / "out")
    assert misfit(window.case.flat(result.increment), expected) < 1e-9
    assert result.feedback["status"][-1] == "outside_window"
    assert xr.load_dataset(tmp_path / "out/window.nc")["slot"].values.tolist() == [-3, 0, 3]
    times = f"input.times={[f'{time:%Y%m%d%H}' for time in TIMES]}"
    dated = window.analyse("4denvar", times, ensemble=tmp_path / "at{time:%H}.nc")
    assert misfit(window.case.flat(dated.increment), expected) < 1e-9
    assert hybridvar.check(window.case.config(method="4denvar"), ensemble=window.ensemble, observations=table).passed


def test_times_that_do_not_fit_together_are_refused(window):
    labelled = window.ensemble.assign_coords(member=np.arange(5))
    parts = [labelled.isel(time=[slot]) for slot in range(3)]
    for last, message in [
        (parts[2].isel(member=[1, 0, 2, 3, 4]), "members are not those"),
        (parts[2].assign_coords(x=parts[2].x.copy(data=parts[2].x + 5)), "another grid"),
    ]:
        with pytest.raises(InputError, match=f"at 2020-01-01T15:00.*{message}"):
            window.analyse("4denvar", ensemble=[*parts[:2], last])
    with pytest.raises(InputError, match="needs a model"):
        window.analyse("4dvar")
    with pytest.raises(InputError, match="not among the window's"):
        window.analyse("4denvar", "input.time=2020-01-01T10:00")


@pytest.mark.parametrize("method", ["letkf", "enkf"])
def test_a_derived_observation_is_localised_at_its_own_height_in_a_window(window, method):
    table = window.table[:1].assign(variable="wind_speed", value=3.0, pressure=3e4)
    config = {**window.case.config(method=method, input={"roles": {"u": "t", "v": "rh"}, "times": "all"}), "static": {}}
    config["localization"]["vertical_length"] = 0.2
    moved = hybridvar.analyse(config, ensemble=window.ensemble[["sst", "t", "rh"]], observations=table).increment
    assert abs(moved["t"].sel(level=300)).max() > 1000 * abs(moved["t"].sel(level=850)).max()
