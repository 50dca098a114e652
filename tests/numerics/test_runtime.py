"""Compilation, its cache on disk, and the user's own JAX settings."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import fiml
from fiml.numerics import runtime
from tests.support import MEDIATION, ROOT, THREE_FACTORS, assert_same, run_python


def double(values):
    return (2 * values,)


def compilations(size=3):
    """Of a kernel that is new to this process, as in a fresh one."""
    kernel = runtime.Kernel(double, "double")
    ((result,),) = kernel.map([(np.full(size, 1 / 3),)])
    assert list(result) == [2 / 3] * size
    return kernel.compilations


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FIML_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_path_model_never_imports_jax():
    code = (
        "import fiml, sys\n"
        f"fit = fiml.fit({THREE_FACTORS!r}, fiml.datasets.path('holzinger_holes'), group='sex')\n"
        "str(fit), fit.table(standardized=True), fit.derive(lambda q: q.sd('x1', 1), interval='rstar')\n"
        "print('jax' in sys.modules)"
    )
    assert run_python(code) == "False\n"


def test_autodiff_compiles_nothing_for_other_data_of_the_same_size(nhanes, caplog):
    fiml.fit(MEDIATION, nhanes, derivatives="autodiff").table()
    with jax.log_compiles():
        fiml.fit(MEDIATION, nhanes[:22], derivatives="autodiff").table()
        assert not caplog.records
        compilations(size=99)
    assert caplog.records, "the log would have shown a compilation"


def test_the_cache_is_used_and_survives_damage(cache):
    assert (compilations(), compilations()) == (1, 0)
    (entry,) = cache.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-10], whole[:200] + bytes(20) + whole[220:], whole.replace(b"version 1", b"version 9")):
        entry.write_bytes(damaged)
        assert (compilations(), compilations()) == (1, 0)


def test_another_processor_gets_its_own_entries(cache, monkeypatch):
    compilations()
    monkeypatch.setattr(runtime, "_platform", lambda: ("another",))
    assert compilations() == 1


def test_a_cache_that_cannot_be_written_does_no_harm(cache, monkeypatch):
    cache.write_text("a file, where the folder should be")
    assert (compilations(), compilations()) == (1, 1)


def test_the_cache_can_be_switched_off(monkeypatch, tmp_path):
    monkeypatch.setenv("FIML_CACHE", "off")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert (compilations(), compilations(), list(tmp_path.iterdir())) == (1, 1, [])


def test_the_cache_is_bounded(cache, monkeypatch):
    compilations()
    monkeypatch.setattr(runtime, "CACHE_BYTES", 2.5 * next(cache.iterdir()).stat().st_size)
    for size in range(4, 9):
        compilations(size)
    assert 0 < sum(entry.stat().st_size for entry in cache.iterdir()) <= runtime.CACHE_BYTES


def test_processes_share_a_cache_and_leave_jax_as_it_was(cache):
    code = (
        "import fiml, jax, jax.numpy as jnp\n"
        "before = dict(jax.config.values)\n"
        "fit = fiml.fit('chl ~ bmi', fiml.datasets.path('nhanes'), derivatives='autodiff')\n"
        "print(round(fit.loglik, 8), jnp.ones(1).dtype, before == dict(jax.config.values))"
    )
    with ThreadPoolExecutor(3) as pool:
        outputs = set(pool.map(lambda _: run_python(code, env=dict(os.environ)), range(3)))
    assert outputs == {f"{round(fiml.fit('chl ~ bmi', fiml.datasets.path('nhanes')).loglik, 8)} float32 True\n"}
    assert {entry.suffix for entry in cache.iterdir()} == {".kernel"}


def test_the_users_jax_settings_change_no_result(nhanes):
    def table():
        fit = fiml.fit("chl ~ b*bmi", nhanes, derivatives="autodiff")
        return fit.derive(lambda q: jax.nn.sigmoid(q["b"]))

    usual = table()
    for setting in (jax.disable_jit(), jax.transfer_guard("disallow")):
        with setting:
            assert_same(table(), usual)


def test_code_from_jaxs_own_disk_cache_does_not_spoil_ours(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    code = "from tests.numerics.test_runtime import compilations; compilations()"
    for ours in ("a", "b", "b"):
        run_python(code, env=os.environ | settings | {"FIML_CACHE": str(tmp_path / ours)}, cwd=ROOT)
    assert any((tmp_path / "jax").iterdir()) and not list(tmp_path.glob("b/*"))


def test_a_forked_pool_works_without_jax_and_is_refused_with_it():
    code = """
import fiml, multiprocessing, concurrent.futures as futures
for way in ("auto", "autodiff"):
    fit = fiml.fit("chl ~ bmi", fiml.datasets.path("nhanes"), derivatives=way)
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        try:
            print(fit.table("jackknife", executor=pool).equals(fit.table("jackknife")))
        except fiml.FimlError as error:
            print("spawn" in str(error))
"""
    assert run_python(code) == "True\nTrue\n"


def test_a_lower_precision_for_products_spoils_neither_a_result_nor_the_cache(cache, nhanes):
    def third():
        ((result,),) = runtime.Kernel(lambda row: (row @ row,), "square").map([(np.full(3, 1 / 3),)])
        return result

    fit = fiml.fit("chl ~ bmi", nhanes)
    with jax.default_matmul_precision("F32_F32_F32"):
        assert third() == pytest.approx(1 / 3, rel=1e-15)
        with jax.enable_x64(True):
            value, slope = jax.value_and_grad(fit.likelihood())(fit.params.to_numpy())
        assert float(value) == pytest.approx(fit.loglik, rel=1e-13)
        assert np.abs(np.asarray(slope) * fit.table().se).max() < 1e-6
    assert third() == pytest.approx(1 / 3, rel=1e-15)


def test_code_that_was_compiled_under_other_settings_is_not_used(cache):
    with jax.checking_leaks():
        assert compilations() == 1
    assert (compilations(), compilations()) == (1, 0)


def test_a_jax_without_its_unstable_parts_still_serves(cache):
    code = """
import sys, warnings, fiml, jax, jax.experimental
sys.modules["jax.experimental.serialize_executable"] = sys.modules["jax.extend.core"] = None
fit = fiml.fit("chl ~ bmi", fiml.datasets.path("nhanes"), derivatives="autodiff")
with warnings.catch_warnings(record=True) as caught:
    print(round(fit.loglik, 6), round(float(fit.likelihood()(fit.params)), 2), "float32" in str(caught[0].message))
"""
    loglik = fiml.fit("chl ~ bmi", fiml.datasets.path("nhanes")).loglik
    assert run_python(code, env=dict(os.environ)) == f"{round(loglik, 6)} {round(loglik, 2)} True\n"
    assert not list(cache.iterdir())


def test_only_the_programs_that_were_used_last_stay_in_memory(monkeypatch):
    monkeypatch.setattr(runtime, "MOST_PROGRAMS", 2)
    monkeypatch.setattr(runtime, "_PROGRAMS", {})
    kernel, counts = runtime.Kernel(double), []
    for size in (1, 2, 1, 3, 1, 2):
        list(kernel.map([(np.ones(size),)]))
        counts.append(kernel.compilations)
    assert counts == [1, 2, 2, 3, 3, 4]
