"""Grids, bootstraps, paths and comparisons give identical results on a Dask cluster."""

from unittest.mock import patch

import pytest
from estimators import LEVEL, study
from joblib import parallel_config
from pandas.testing import assert_frame_equal

from qrlearn import (
    CoxQRL,
    InverseWeightedQRL,
    JungJeongQRL,
    KaplanMeierQRL,
    compare_paths,
    residual_life_path,
)
from qrlearn._optimize import grid_search
from qrlearn.model_selection import compare_models

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = study(JungJeongQRL, 200)
X, Y = DATA.X, DATA.y


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves a health page even without a dashboard: keep that on loopback too.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("dask"),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def region():
    model = InverseWeightedQRL(quantile=0.3).fit(X, Y)
    return model.confidence_region(["dose", "treated"], grid=50).to_frame()  # two stacks


def grid_solver():
    with patch.object(grid_search, "_MOST_CELLS", 2000):  # several blocks, as in a large study
        return JungJeongQRL(quantile=0.3, solver="grid").fit(X[["dose"]], Y).params_.to_frame()


def bootstrap():
    return CoxQRL(n_resamples=40, random_state=0).fit(X, Y).confidence_interval(LEVEL, "bootstrap")


def path():
    grid = {"t0": [0, 0.5, 1, 7, 99], "quantile": [0.2, 0.4]}
    found = residual_life_path(InverseWeightedQRL(), X, Y, method="wald", **grid)
    return found.to_frame().merge(found.cells, on=["t0", "quantile"])


def group_paths():
    return compare_paths(KaplanMeierQRL(), Y, X["treated"], t0=[0, 0.2, 0.4, 0.6, 0.8]).to_frame()


def models():
    table = compare_models({"null": KaplanMeierQRL(), "cox": CoxQRL()}, X, Y, cv=3)
    return table.drop(columns=table.filter(like="time").columns)


@pytest.mark.parametrize("job", [region, grid_solver, bootstrap, path, group_paths, models])
def test_the_cluster_does_the_work_and_changes_no_result(client, job):
    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    expected, before = job(), tasks_done()
    with parallel_config(backend="dask"):
        found = job()
    assert tasks_done() > before
    assert_frame_equal(found, expected, check_exact=True)
