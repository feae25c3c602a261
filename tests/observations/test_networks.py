import numpy as np
import pytest

from hybridvar.geometry import Space, Variable, latitude_longitude, plane
from hybridvar.observations import Observables
from hybridvar.observations.networks import Network
from hybridvar.observations.synthetic import schedule

SPACE = Space(plane(np.arange(21.0), np.arange(41.0)), [Variable("t", pressure=(9e4, 5e4)), Variable("ps")])


def test_each_placement():
    def sites(placement, cycle, **keys):
        return np.array(Network("n", {"ps": 1}, placement, **keys).sites(SPACE.grid, 0, cycle))

    np.testing.assert_array_equal(sites("fixed", 1, count=9), sites("fixed", 2, count=9))
    ships = sites("moving", 1, count=200, x=(0, 0.25))
    assert 9 < ships[1].max() <= 10 and not np.isin(ships, sites("moving", 2, count=200, x=(0, 0.25))).any()
    track = np.hstack([sites("tracks", cycle, count=9) for cycle in (1, 2)])
    assert abs(np.corrcoef(track)[0, 1]) == pytest.approx(1)
    assert sites("grid", 1, stride=10, y=(0.4, 1)).T.tolist() == [[y, x] for y in (10, 20) for x in range(0, 41, 10)]


def test_times_levels_and_errors_and_independence_from_other_networks():
    sonde, ship = Network("sonde", {"t": 2, "ps": 50}, count=500, every=2), Network("ship", {"ps": 9}, count=3, last=2)
    assert [len(schedule([sonde, ship], Observables(SPACE), 0, cycle)[0]) for cycle in (1, 2, 3, 4)] == [
        1503,
        3,
        1500,
        0,
    ]
    reports, group = schedule([ship, sonde], Observables(SPACE), 0, 1)
    assert set(reports.pressure[group == 1]) == {9e4, 5e4}
    assert reports.value[group == 1].std() == pytest.approx(2, rel=0.07)
    np.testing.assert_array_equal(reports.value[3:], schedule([sonde], Observables(SPACE), 0, 1)[0].value)


def test_sites_on_a_sphere_are_even_in_area():
    grid = latitude_longitude(np.arange(-90, 91, 5), np.arange(0, 360, 5))
    y, _ = Network("n", {}, count=4000).sites(grid, 0, 1)
    assert np.mean(np.abs(grid.y.coordinate(y)) < 30) == pytest.approx(0.5, abs=0.03)
