"""A model's table is built once, and no fit leaves a trace in it."""

import pickle

import numpy as np

import fiml
from fiml.common.front import record_of
from tests.support import THREE_FACTORS, assert_same, quietly


def table_of(fit):
    return record_of(fit).solution.table


def test_later_fits_share_the_table_unless_the_options_or_groups_differ(holzinger):
    first = table_of(fiml.fit(THREE_FACTORS, holzinger))
    assert table_of(fiml.fit(THREE_FACTORS, holzinger[:200])) is first
    for options in ({"std_lv": True}, {"group": "sex"}, {"orthogonal": True}, {"auxiliary": "sex"}):
        assert table_of(quietly(fiml.fit, THREE_FACTORS, holzinger, **options)).rows != first.rows


def test_other_categories_give_other_dummy_variables(nhanes):
    for labels in ("abc", "xyz"):
        fit = fiml.fit("chl ~ age", nhanes.assign(age=np.array(list(labels))[nhanes.age - 1]))
        assert f"chl~age[{labels[2]}]" in fit.params


def test_nothing_that_a_fit_does_changes_the_next(holzinger):
    model, complete = "f =~ x1 + x2 + x3 + x4", holzinger[["x1", "x2", "x3", "x4"]].dropna()
    first = fiml.fit(model, complete)
    before, rows = first.table(), pickle.dumps(table_of(first).rows)
    without_means = fiml.fit(model, fiml.SummaryStatistics(complete.cov(), n=len(complete)))
    assert "~1" not in set(without_means.table().op)
    first.notes.append("the user's own"), first.caveats.append("the user's own")
    str(first), first.modification_indices(), first.reliability(), first.check_coverage("t", replications=2, seed=1)
    second = fiml.fit(model, complete)
    assert table_of(second) is table_of(first) and pickle.dumps(table_of(second).rows) == rows
    assert second.notes == second.caveats == []
    assert_same(second.table(), before, rtol=0, atol=0)
