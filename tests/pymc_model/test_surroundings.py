"""Copies of a model, other threads, forks, and settings that are not the default."""

import multiprocessing
import platform
import subprocess
import sys
import threading

import numpy as np
import pymc as pm
import pytensor
import pytest
from pandas.testing import assert_series_equal
from pymc.model.transform import optimization

import pymc_brpl as brpl
from pymc_brpl._algebra import stacks
from pymc_brpl._algebra.concurrency import cached_property
from pymc_brpl._pytensor.compiling import building
from tests import cases
from tests.pymc_model.spellings import TABLE, VI, YI, A, X

COPIES = {
    "copy": lambda model: model.copy(),
    "frozen data": optimization.freeze_dims_and_data,
    "observed again": lambda model: pm.observe(model, {"y": YI}),
    "frozen model": getattr(optimization, "freeze_model", None),
}


@pytest.mark.filterwarnings("ignore:RV y has already been observed")
@pytest.mark.parametrize(
    "formula", [pytest.param("yi ~ x", marks=pytest.mark.slow), "yi ~ x + (x | a)"]
)
@pytest.mark.parametrize("way", [name for name, copy in COPIES.items() if copy])
def test_a_copy_gives_the_same_fit(way, formula):
    copy = COPIES[way](brpl.meta_regression(formula, TABLE, variance="vi"))
    assert_series_equal(brpl.find_map(copy).params, brpl.fit(formula, TABLE, variance="vi").params)


@pytest.mark.skipif(not COPIES["frozen model"], reason="PyMC 5 has no frozen models")
def test_a_frozen_model_takes_no_penalty():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sd"), observed=YI)
    with pytest.raises(TypeError, match="add_penalty first"):
        brpl.add_penalty(model=COPIES["frozen model"](model))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_fork_inherits_no_held_lock():
    inside, finished = threading.Event(), threading.Event()

    class Busy:
        @cached_property
        def value(self):
            if threading.current_thread() is other:
                with building(), stacks.arithmetic(100):
                    inside.set()
                    finished.wait(60)

    def chain():
        with building(), stacks.arithmetic(100):
            assert Busy().value is None

    other = threading.Thread(target=lambda: Busy().value)
    other.start()
    inside.wait(60)
    child = multiprocessing.get_context("fork").Process(target=chain)
    child.start()
    child.join(30)
    code = child.exitcode
    child.kill()
    finished.set()
    other.join()
    assert code == 0


def test_find_map_leaves_the_compiler_alone_and_never_calls_it(monkeypatch):
    seen, compile_function = set(), pytensor.function

    def spy(*arguments, **options):
        seen.add(pytensor.config.cxx)
        return compile_function(*arguments, **options)

    with pm.Model():
        chol = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1, shape=2))[0]
        u = pm.MvNormal("u", pm.Normal("beta", shape=2), chol=chol, shape=(8, 2))
        pm.Normal("y", u[A, 0] + u[A, 1] * X, np.sqrt(VI), observed=YI)
        monkeypatch.setattr(pytensor, "function", spy)
        monkeypatch.setattr("pytensor.link.c.op.COp.make_c_thunk", lambda *_: pytest.fail("C"))
        brpl.add_penalty()
        assert brpl.find_map(priors=False).point["u"].shape == (8, 2)
    assert seen == {pytensor.config.cxx}


FREEING = """
import resource, numpy as np, pymc_brpl as brpl
def resident():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
brpl.fit("yi ~ (1 | district)", brpl.datasets.school_calendars(), variance="vi")
before = resident()
arrays = [np.ones(2_000_000) for _ in range(11)]
del arrays[:10]
print((resident() - before) / arrays[0].nbytes)
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's allocator")
def test_memory_that_is_freed_after_a_fit_goes_back_to_the_system():
    done = subprocess.run([sys.executable, "-c", FREEING], capture_output=True, check=True)
    assert float(done.stdout) < 2


@pytest.mark.slow
def test_sample_in_single_precision():
    fit = cases.fit_bcg()
    options = {"chains": 1, "tune": 100, "draws": 200, "random_seed": 0, "progressbar": False}
    with pytensor.config.change_flags(floatX="float32"):
        idata = brpl.sample(fit, compute_convergence_checks=False, **options)
        assert pytensor.config.floatX == "float32"
    table = brpl.compare_posterior(fit, idata)
    assert idata.posterior["beta"].dtype == np.float64
    assert table["posterior_median"].between(table["lower"], table["upper"]).all()


def test_what_needs_numba_says_that_it_is_turned_off(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    monkeypatch.setattr("pymc_brpl._kernel.compiled._kernel", None)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        brpl.fit_many(YI[None], variance=VI)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        brpl.sample(cases.fit_bcg(), nuts_sampler="nutpie")
