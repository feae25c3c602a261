import numpy as np
import pytest
import xarray as xr

import hybridvar
from tests.cases import Case, misfit
from tests.covariance.test_calibration import plane_samples


def test_the_diagnostics_of_an_ensemble_with_two_times():
    samples = plane_samples(24)
    noise = plane_samples(24, seed=1).t.isel(level=0, drop=True)
    samples["t"] = samples.t + noise * xr.DataArray([1, -1], dims="level")
    samples["ps"] = 2 * noise
    times = np.datetime64("2020-01-01T00", "ns") + np.timedelta64(6, "h") * np.arange(2)
    ensemble = xr.concat([samples / 2, samples], xr.DataArray(times, dims="time"))
    diagnosis = hybridvar.diagnose(
        {"input": {"periodic": True}, "localization": {"length": "90 km"}}, ensemble=ensemble
    )

    assert diagnosis.lead.values.tolist() == [0, 6]
    t = (diagnosis.variable == "t").values
    variance = samples.t.var("member", ddof=1)
    np.testing.assert_allclose(
        diagnosis.spectrum.sum("band")[:, t], np.outer([1 / 4, 1], variance.mean(["y", "x"])), rtol=1e-6
    )
    np.testing.assert_allclose(diagnosis.spread[t], variance**0.5)
    assert diagnosis.wavelength[1] == pytest.approx(960, rel=0.2)

    # What balance leaves of t is ±noise and an independent part of variance 1/4.
    share = float(noise.var()) / (float(noise.var()) + 0.25)
    assert diagnosis.temperature_correlation[0, 1] == pytest.approx(-share, abs=0.05)
    assert diagnosis.temperature_pressure_correlation.values == pytest.approx([share**0.5, -(share**0.5)], abs=0.05)

    assert diagnosis["size"].values.tolist() == [6, 12, 24]
    y, x = np.unravel_index(variance[1].values.argmax(), (64, 64))
    expected = xr.corr(samples.t[:12, 1], samples.t[:12, 1, y, x], "member")
    assert misfit(diagnosis.correlation.sel(size=12), expected) < 1e-10
    assert diagnosis.localised_correlation[1, y, x - 6] == pytest.approx(expected[y, x - 6] * np.exp(-0.5))


@pytest.mark.parametrize("kind", ["ring", "regional"])
@pytest.mark.long
def test_they_join_the_report_on_request(kind, tmp_path):
    case = Case(kind)
    case.analyse(case.config(diagnostics=True), output=tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(
        title in page for title in ("Variance spectra", "Vertical correlations", "Spread of t", "Sampling noise")
    )
    assert xr.load_dataset(tmp_path / "diagnostics.nc").spectrum.sum() > 0
