"""The meter reaches a paid sampler however it is held, and on whatever thread it is used."""

import sys
import threading
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import PureWindowsPath
from types import ModuleType, SimpleNamespace

import dimod
import hybrid
import numpy as np
import pytest
from dwave import system
from dwave.cloud.client import Client
from dwave.samplers import SimulatedAnnealingSampler

from benchmarks.mocks import mock_chip
from qepi_agents import SamplerError
from qepi_agents.dwave import search
from tests.dwave.staging import (
    PENDING,
    Wrapper,
    charged,
    make,
    press_ctrl_c,
    promised,
    spend,
    staged,
    wait_for_stragglers,
)
from tests.oracles import coarse

pytestmark = coarse  # all of these spend their budget on one tiny grid

QUICK_KERBEROS = {"qpu_reads": 2, "max_subproblem_size": 4, "sa_sweeps": 10, "tabu_timeout": 1}
TINY = dimod.BQM({0: 1}, {}, 0, "SPIN")
GLOBAL, config = {}, ModuleType("config")


@dataclass(slots=True)
class Slotted:
    sampler: object


def on_a_class(paid):
    return Wrapper(type("Site", (), {"paid": paid})(), lambda site, bqm: site.paid.sample(bqm))


def in_a_global(paid):
    GLOBAL["paid"] = paid
    return Wrapper(None, lambda _, bqm: GLOBAL["paid"].sample(bqm))


def in_a_module(paid):
    config.paid = paid
    return Wrapper(None, lambda _, bqm: config.paid.sample(bqm))


HOLDERS = {
    "dict": lambda paid: Wrapper({"a": paid}, lambda held, bqm: held["a"].sample(bqm)),
    "nested": lambda paid: Wrapper(
        SimpleNamespace(a=deque([{paid}])), lambda h, q: min(h.a[0]).sample(q)
    ),
    "slots": lambda paid: Wrapper(Slotted(paid), lambda held, bqm: held.sampler.sample(bqm)),
    "array": lambda paid: Wrapper(np.array([paid]), lambda held, bqm: held[0].sample(bqm)),
    "method": lambda paid: Wrapper(partial(paid.sample, label="x"), lambda held, bqm: held(bqm)),
    "closure": lambda paid: Wrapper(None, lambda _, bqm: paid.sample(bqm)),
    "weak": lambda paid: Wrapper(weakref.ref(paid), lambda held, bqm: held().sample(bqm)),
    "proxy": lambda paid: Wrapper(weakref.proxy(paid), lambda held, bqm: held.sample(bqm)),
    "solver": lambda paid: Wrapper(
        paid.solver, lambda held, bqm: held.sample_bqm(bqm, time_limit=3).sampleset
    ),
    "class": on_a_class,
    "global": in_a_global,
    "module": in_a_module,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HOLDERS)
def test_a_paid_sampler_is_found_however_it_is_held(name, leap, caplog):
    paid = system.LeapHybridSampler()
    agent = spend(make(HOLDERS[name](paid), budget=2))
    GLOBAL.clear()
    assert promised(caplog) == (2, 6)
    assert (len(leap.accepted), charged(agent)) == (2, 6)


@pytest.mark.parametrize(
    ("prefix", "file", "has_budget"),
    [
        (r"C:\proj\env", r"C:\proj\envs\x.py", True),
        (r"C:\proj", r"C:\proj\x.py", True),
        (r"C:\proj\env", r"C:\proj\env\Lib\site-packages-mine\x.py", True),
        (r"C:\proj\env", r"c:\proj\ENV\lib\site-packages\x.py", False),
    ],
)
def test_a_file_beside_a_windows_venv_is_no_library(prefix, file, has_budget, leap, monkeypatch):
    module = ModuleType("x")
    vars(module).update(__file__=file, paid=system.LeapHybridSampler())
    call = eval("lambda _, bqm: paid.sample(bqm)", vars(module))
    monkeypatch.setitem(sys.modules, "x", module)
    monkeypatch.setattr(search, "PurePath", PureWindowsPath)
    listed = prefix, prefix + r"\Lib\site-packages"
    monkeypatch.setattr(search, "_LIBRARIES", (*search._LIBRARIES, *listed))
    monkeypatch.setattr(search, "sys", SimpleNamespace(**vars(sys) | {"prefix": prefix}))
    assert (make(Wrapper(None, call)).resources().seconds > 0) == has_budget


def free_wrapper():
    return Wrapper(SimulatedAnnealingSampler(), lambda held, bqm: held.sample(bqm, num_sweeps=20))


@pytest.mark.slow
def test_a_free_wrapper_gets_no_notice_for_a_paid_sampler_elsewhere(leap, caplog, monkeypatch):
    monkeypatch.setitem(globals(), "sample", system.LeapHybridSampler())  # named as a method is
    assert make(free_wrapper()).learn().converged
    assert "paid" not in caplog.text


def test_without_source_a_global_named_like_an_attribute_costs_only_a_notice(leap, caplog):
    scope = {"__name__": "console", "sample": system.LeapHybridSampler()}
    call = eval("lambda held, bqm: held.sample(bqm, num_sweeps=20)", scope)
    agent = make(Wrapper(SimulatedAnnealingSampler(), call)).learn()
    assert agent.converged
    assert promised(caplog) == (100, 300)
    assert (leap.posted, charged(agent)) == ([], 0)


def test_a_wrapper_that_shows_its_chips_properties_is_not_counted_too():
    chip = mock_chip("pegasus", shape=[3], num_sweeps=20)
    front = Wrapper({0: system.EmbeddingComposite(chip)}, lambda held, bqm: held[0].sample(bqm))
    front.properties = chip.properties
    assert spend(make(front, budget=3, max_variables=8)).sampler_calls == 3
    assert "sample" not in vars(chip)


def test_a_hybrid_workflow_has_a_notice_and_a_budget(leap, caplog):
    workflow = hybrid.Kerberos(qpu_sampler=system.DWaveSampler(), **QUICK_KERBEROS)
    spend(make(hybrid.HybridSampler(workflow), budget=2))
    wait_for_stragglers()
    assert len(leap.accepted) == promised(caplog)[0] == 2
    assert "several problems" in caplog.text


def test_a_hidden_kerberos_that_opens_its_own_qpu_is_metered(leap, caplog):
    hidden = Wrapper(hybrid.KerberosSampler(), lambda held, q: held.sample(q, **QUICK_KERBEROS))
    spend(make(hidden, budget=2))
    assert len(leap.accepted) == promised(caplog)[0] == 2
    for client in leap.clients:
        client.close()


@pytest.mark.parametrize("lent", [False, True])
def test_ctrl_c_stops_the_threads_of_kerberos(lent, leap):
    chip = system.DWaveSampler() if lent else None
    options = {**QUICK_KERBEROS, "convergence": 30, "qpu_sampler": chip}
    leap.queueing, leap.poll = True, staged(None, lambda: press_ctrl_c() or PENDING, then=PENDING)
    with pytest.raises(KeyboardInterrupt):
        make(hybrid.KerberosSampler(), 3, options).learn()
    wait_for_stragglers()
    assert (len(leap.posted), leap.cancelled) == (2, ["1"])


@pytest.mark.parametrize("where", ["thread", "pool", "thread of a pool's job"])
def test_work_that_outlives_learn_is_refused_and_the_users_own_is_not(where, leap):
    paid, ended, refusals = system.LeapHybridSampler(), threading.Event(), []
    untouched = threading.Thread.start, ThreadPoolExecutor.submit, Client._submit

    def late():
        ended.wait(30)
        try:
            paid.sample(TINY)
        except SamplerError as refusal:
            refusals.append(refusal)

    def start_thread():
        threading.Thread(target=late).start()

    with ThreadPoolExecutor(1) as pool:
        job = late if where == "pool" else lambda: ended.wait(30) and start_thread()
        leave = start_thread if where == "thread" else lambda: pool.submit(job)
        spend(make(Wrapper(paid, lambda _, bqm: [leave(), paid.sample(bqm)][1]), budget=2))
        paid.sample(TINY).resolve()
        ended.set()
        pool.submit(lambda: paid.sample(TINY).resolve()).result()
    wait_for_stragglers()
    assert (len(leap.accepted), len(refusals)) == (2 + 2, 2)
    assert (threading.Thread.start, ThreadPoolExecutor.submit, Client._submit) == untouched


@pytest.mark.parametrize("early", [False, True])
def test_a_samplers_own_worker_serves_one_learn_after_another(early, leap):
    def on_the_worker(paid, bqm):
        pools[:] = pools or [ThreadPool(1)]
        return pools[0].apply(paid.sample, [bqm])

    pools = [ThreadPool(1)] if early else []
    agent = make(Wrapper(system.LeapHybridSampler(), on_the_worker), budget=2)
    calls = [spend(agent).sampler_calls for _ in range(2)]
    pools[0].terminate()
    assert calls == [2, 4]
    assert len(leap.accepted) == 4


def test_agents_on_threads_share_a_sampler_and_not_a_budget(leap, recwarn):
    paid = system.LeapHybridSampler()
    agents = [make(paid, budget) for budget in (2, 3)]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda agent: agent.learn(), agents))
    assert (list(map(charged, agents)), len(leap.accepted)) == ([6, 9], 5)


@pytest.mark.slow
@pytest.mark.parametrize("build", [lambda: "qpu", lambda: "hybrid", system.DWaveSampler])
def test_asking_for_resources_does_not_disturb_a_run(build, leap):
    quiet = spend(make(build(), budget=2))
    leap.posted.clear()  # the stand-in takes its seeds from this
    asking = make(build(), budget=2)
    with pytest.warns(UserWarning, match="budget of 2"):
        asking.learn(callback=lambda *_: bool(asking.resources()))
    assert len(leap.posted) == 2
    assert asking.history == quiet.history
