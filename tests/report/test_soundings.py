import numpy as np
import xarray as xr

from hybridvar.report.soundings import sounding_sections


def test_profiles_are_of_the_deepest_network_with_the_most_reports():
    reports = {"aircraft": [0, 900], "few": [5, 5], "many": [50, 50], "some": [20, 20]}
    moment = ("cycle", "lead", "group", "level"), np.ones((1, 1, 4, 2))
    history = xr.Dataset(
        {
            "profile_count": (("cycle", "group", "level"), [list(reports.values())]),
            "profile_mean": moment,
            "profile_square": moment,
        },
        {
            "cycle": [1],
            "lead": [12.0],
            "level": [5e4, 8.5e4],
            "group": [f"{network} u" for network in reports],
            "network": ("group", list(reports)),
            "observed": ("group", ["u"] * 4),
            "observed_units": ("group", ["m s-1"] * 4),
        },
    )
    assert [section.title for section in sounding_sections({"run": history})] == ["Profiles against many"]
