"""The ways in which a streamed analysis saves memory and tasks, taken at sizes that would not call for them."""

import pickle
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import xarray as xr

import hybridvar as hv
from hybridvar.covariance import static
from hybridvar.filters import letkf, weights
from hybridvar.io.fields.whole_tasks import as_unread_argument, in_one_task_each, read
from hybridvar.streaming import samples, sampling, writing
from hybridvar.streaming.parcels import Post
from tests.cases import Case
from tests.streaming.test_options import compare
from tests.streaming.test_streaming import assert_same

dask = pytest.importorskip("dask")


@pytest.fixture
def as_if_many(monkeypatch):
    """Have small samples treated as large ones are, and return the runs of each sampler that works on them all."""
    runs = []
    sampler = samples._FromAllSamples

    def noted(*arguments):
        runs.append(arguments[-1])
        return sampler(*arguments)

    monkeypatch.setattr(samples, "_FromAllSamples", noted)
    monkeypatch.setattr(samples, "_MOST_FACTORS", 0)
    monkeypatch.setattr(samples, "_LENGTHS", (4, 2, 1))
    monkeypatch.setattr(samples, "_MEMBERS_AT_A_TIME", 3)
    monkeypatch.setattr(sampling, "_MANY_SAMPLES", 0)
    return runs


def test_each_bundle_holds_elements_of_one_point():
    index = np.flatnonzero(np.random.default_rng(0).random((40, 7)) < np.linspace(0, 1, 7))
    bundles = samples.Bundles.of(index, grid_size=7)
    in_order = bundles.in_order()
    assert [length for _, length in bundles.runs] == [16, 4, 1]
    np.testing.assert_array_equal(in_order[bundles.place_of(index)], index)
    for count, length in bundles.runs:
        points = in_order[: count * length].reshape(count, length) % 7
        assert (points == points[:, :1]).all()
        in_order = in_order[count * length :]
    assert not len(in_order)


@pytest.mark.long
@pytest.mark.parametrize("name", ["4denvar", "bands_and_shifts", "mesh_sums_and_similarity", "coarse_and_turned"])
def test_working_on_all_the_samples_gives_what_memory_gives(name, as_if_many, tmp_path):
    compare(name, tmp_path / "case")
    assert as_if_many


@pytest.mark.long
def test_so_do_samples_in_single_precision_with_a_vertical_localisation(as_if_many, tmp_path, monkeypatch):
    case = Case("sphere")
    given = {"ensemble": case.ensemble.astype(np.float32), "report": False}
    settings = ["localization.vertical_length=0.5"]
    in_memory = case.analyse(settings=settings, **given)
    monkeypatch.setattr(static, "_MANY_POINTS", 0)
    monkeypatch.setattr(weights, "_REPORTS_AT_A_TIME", 3)
    assert_same(case.analyse(settings=[*settings, "streaming=true"], output=tmp_path, **given), in_memory)
    assert max(map(len, as_if_many)) > 1


def test_fields_are_read_in_one_task_each_and_share_what_they_have_in_common():
    import dask.array

    calls = []
    ground = dask.array.from_delayed(dask.delayed(lambda: calls.append(1) or np.full((2, 2), 100.0))(), (2, 2), float)
    values = np.arange(60.0).reshape(5, 3, 2, 2)
    members = dask.array.from_array(values, chunks=(1, 1, 2, 2)) + ground
    *fields, absent = in_one_task_each([members[:, level] for level in range(3)] + [None])
    assert absent is None and all(len(field.dask) <= 4 for field in fields)
    np.testing.assert_array_equal(np.stack(dask.compute(*fields), axis=1), values + 100)
    assert len(calls) == 1
    unread = as_unread_argument(fields[1]).compute()
    assert callable(unread)
    np.testing.assert_array_equal(read(unread), values[:, 1] + 100)


def test_a_large_argument_goes_through_one_file_and_not_through_the_graph(tmp_path):
    large = np.arange(200_000.0)
    post = Post(tmp_path)
    tasks = [post.later(lambda rows, step: rows["all"][::step].sum(), {"all": large}, step) for step in (1, 2)]
    assert dask.compute(post.later(np.subtract, *tasks)) == (large[1::2].sum(),)
    assert len(list(tmp_path.iterdir())) == 1
    assert len(pickle.dumps(tasks)) < large.nbytes / 10


@pytest.mark.long
def test_the_weights_of_the_strides_trial_are_not_solved_again(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    fields = scipy.ndimage.gaussian_filter(rng.standard_normal((8, 2, 90, 90)), (0, 0, 10, 10))
    axes = {name: (name, np.arange(90.0), {"units": "km"}) for name in "yx"}
    axes["level"] = ("level", [500.0, 850.0], {"units": "hPa"})
    ensemble = xr.Dataset({"h": (("member", "level", "y", "x"), fields / fields.std())}, axes)
    y, x, value = rng.uniform([0, 0, -1], [89, 89, 1], (60, 3)).T
    table = pd.DataFrame({"variable": "h", "y": y, "x": x, "pressure": 6e4, "value": value, "error": 1.0})
    config = {"method": "letkf", "localization": {"length": "15 km", "vertical_length": 0.5}}
    analyse = partial(hv.analyse, config, ensemble=ensemble, observations=table, report=False)
    monkeypatch.setattr(letkf, "HELD", 0)  # so that the trial has several slabs
    monkeypatch.setattr(letkf.LocalProblems, "in_parts", lambda *_: pytest.fail("the workers solve again"))
    streamed = analyse(settings=["streaming=true"], output=tmp_path)
    assert streamed.summary["stride"] > 1
    assert_same(streamed, analyse())


@pytest.mark.long
def test_a_cluster_writes_the_first_fields_before_it_has_updated_the_last(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    axes = {name: (name, np.arange(12.0), {"units": "km"}) for name in "yx"}
    axes["level"] = ("level", np.linspace(100, 1000, 64), {"units": "hPa"})
    values = np.random.default_rng(0).standard_normal((5, 64, 12, 12))
    ensemble = xr.Dataset({"h": (("member", "level", "y", "x"), values)}, axes)
    table = pd.DataFrame({"variable": ["h"], "y": 3.0, "x": 3.0, "pressure": 5e4, "value": 1.0, "error": 1.0})
    keys = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    monkeypatch.setattr(writing, "release_freed_memory", lambda: time.sleep(0.3))  # as if an update took a while
    finished = []

    class Log(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *_, **__):
            if finish == "memory":
                finished.append(str(key))

    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **keys
    ) as cluster:
        cluster.scheduler.add_plugin(Log())
        config = {"method": "letkf", "localization": {"length": "3 km"}}
        config["parallel"] = {"scheduler": cluster.scheduler_address}
        hv.analyse(config, ensemble=ensemble, observations=table, output=tmp_path, report=False)
    order = "".join("u" * ("read_and_update" in key) + "w" * ("store" in key) for key in finished)
    assert order.count("u") == 16
    assert order.index("w") < 10
