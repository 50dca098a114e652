"""Data in chunks and partitions, and studies on a cluster."""

import os
from dataclasses import dataclass
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import fiml
from fiml.data.summary import merge, summarise
from tests.support import MEDIATION, assert_same, normal_frame, quietly

MODEL = "f =~ x1 + x2 + x3; f ~ kind"


@settings(max_examples=50)
@given(seed=st.integers(0, 999), cut=st.integers(0, 30), offset=st.sampled_from([0, 1e9]))
def test_summaries_add_up(seed, cut, offset):
    values = normal_frame("abc", 30, seed, missing=0.4).to_numpy() + offset
    whole, parts = summarise(values), merge([summarise(values[:cut]), summarise(values[cut:])])
    np.testing.assert_array_equal(whole.observed, parts.observed)
    np.testing.assert_allclose(parts.about(whole.center), whole.cross, atol=1e-9)


@pytest.mark.parametrize("kind", ["csv", "parquet", "dask"])
def test_chunks_give_the_in_memory_result(holzinger, tmp_path, monkeypatch, kind):
    for name in ("files.text.CHUNK_CELLS", "files.parquet.CHUNK_CELLS", "reading.KEPT_CELLS"):
        monkeypatch.setattr(f"fiml.data.{name}", 200)
    data, source = (
        holzinger.assign(kind=np.where(holzinger.index < 250, np.where(holzinger.ageyr > 13, "b", "c"), "a")),
        tmp_path / kind,
    )
    if kind == "dask":
        source = dd.from_pandas(data, npartitions=7)
    else:
        getattr(data, f"to_{kind}")(source, index=False)
    chunked, whole = (quietly(fiml.fit, MODEL, given, group="sex", se="robust") for given in (source, data))
    assert_same(chunked.table(), whole.table())
    pd.testing.assert_frame_equal(chunked.factor_scores(), whole.factor_scores(), check_index_type=False, atol=1e-7)


def test_rows_too_many_to_reload_are_refused_with_the_reason(nhanes, monkeypatch):
    monkeypatch.setattr("fiml.common.limits.RELOADED_CELLS", 10)
    fit = fiml.fit(MEDIATION, dd.from_pandas(nhanes, npartitions=2))
    assert fit.table("rstar").lower.notna().all()
    with pytest.raises(fiml.FimlError, match="needs the data's rows"):
        fit.row_loglik()


@dataclass(frozen=True)
class Fatal:
    """Ends the worker that first takes a task from the middle of the run."""

    work: object
    marker: Path

    def __call__(self, batch):
        if batch.start and not self.marker.exists():
            self.marker.touch()
            os._exit(1)
        return self.work(batch)


class Sabotaged:
    def __init__(self, executor, marker):
        self.executor, self.marker = executor, marker

    def submit(self, work, batch):
        return self.executor.submit(Fatal(work, self.marker), batch)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_gives_the_serial_results_although_workers_die(nhanes, tmp_path):
    fit = fiml.fit("chl ~ age", nhanes)
    study = {
        "methods": ["t", "rstar"],
        "replications": 40,
        "seed": 1,
        "batch_size": 8,
        "derive": lambda q: {"sd": q.sd("chl")},
    }
    resampling = {"seed": 1, "draws": 400, "resample": "parametric"}
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options) as cluster,
        Client(cluster) as client,
    ):
        simulated = fit.check_coverage(executor=Sabotaged(client.get_executor(), tmp_path / "first"), **study)
        resampled = fit.table("bootstrap", executor=Sabotaged(client.get_executor(), tmp_path / "second"), **resampling)
    assert (tmp_path / "first").exists() and (tmp_path / "second").exists()
    pd.testing.assert_frame_equal(simulated, fit.check_coverage(**study), check_exact=True)
    assert_same(resampled, fit.table("bootstrap", **resampling), rtol=1e-9)
