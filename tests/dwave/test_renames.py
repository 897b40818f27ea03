"""A later Ocean, with other private names, neither weakens the budget nor loses an answer."""

import sys

import pytest
from dwave import system
from dwave.cloud import Client, Future

from qepi_agents import SamplerError
from qepi_agents.dwave import kernel
from tests.dwave.leap import Http
from tests.dwave.staging import make, spend, staged
from tests.dwave.test_wire import TLS
from tests.oracles import coarse
from tests.test_private_names import LISTED, rename

pytestmark = coarse


@pytest.mark.slow
@pytest.mark.parametrize("name", LISTED["dwave-cloud-client"])
def test_without_a_name_of_the_client_nothing_is_sent(name, leap, monkeypatch):
    sampler = system.LeapHybridSampler()
    agent = make(sampler)
    leap.uploading = lambda _: pytest.fail("It uploaded a problem.")
    with monkeypatch.context() as later:
        later.delattr(sampler.client if name in vars(sampler.client) else Client, name)
        with pytest.raises(SamplerError, match=f"no Client.{name}. No problem was sent"):
            agent.learn()
    assert (leap.posted, agent.history) == ([], [])


def test_the_budget_needs_no_other_names(leap, monkeypatch):
    monkeypatch.delitem(sys.modules, "dwave.cloud.client.base")
    for name in ("_exception", "_results_ready_event"):
        rename(monkeypatch, name, Future)
    leap.queueing, leap.after_accepting, leap.poll = True, staged(TLS), staged(Http(429))
    assert spend(make("hybrid", budget=2)).sampler_calls == 1
    assert len(leap.posted) == 2


def first_round():
    return make("sa").learn(callback=lambda *_: False).values.tolist()


@pytest.mark.parametrize("change", ["moved", "other arguments", "other reads"])
def test_without_the_annealing_kernel_sample_gives_the_same(change, monkeypatch, request):
    (module,) = LISTED["dwave-samplers"]
    usual = first_round()
    assert kernel._agrees_with_sample()
    original = sys.modules[module].simulated_annealing
    if change == "moved":
        monkeypatch.setitem(sys.modules, module, None)
    else:
        other = (lambda *args: [-original(*args)[0]]) if change == "other reads" else lambda: None
        monkeypatch.setattr(sys.modules[module], "simulated_annealing", other)
    kernel._agrees_with_sample.cache_clear()
    request.addfinalizer(kernel._agrees_with_sample.cache_clear)
    assert first_round() == usual
    assert not kernel._agrees_with_sample()
