"""The packaged set-ups of the small models, shortened, against the analysis RMSE that DAPPER 1.8 lists for them."""

import pytest
import yaml

import hybridvar


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "published", "cycles", "spin_up"),
    [
        ("lorenz63_etkf", 0.60, 2000, 100),
        ("lorenz63_enkf_n", 0.54, 500, 50),
        ("lorenz63_ienks", 0.31, 300, 20),
        ("lorenz96_enkf_n", 0.21, 400, 150),
        ("lorenz96_ienks", 0.46, 100, 20),
        ("kuramoto_sivashinsky_letkf", 0.11, 400, 200),
        ("kuramoto_sivashinsky_etkf", 0.115, 600, 200),
    ],
)
def test_a_short_run_is_near_the_published_score(name, published, cycles, spin_up):
    settings = [f"cycling.cycles={cycles}", f"cycling.spin_up={spin_up}"]
    summary = hybridvar.run(yaml.safe_load(hybridvar.example(name)), settings=settings).summary
    assert summary["rmse"]["analysis"]["state"] == pytest.approx(published, rel=0.15)  # a short run is noisy
