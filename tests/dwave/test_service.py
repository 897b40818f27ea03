"""What a closed client, a bare one, and a service that answers oddly do to a run."""

import threading
import time
from email.utils import formatdate

import pytest
from dwave import system
from dwave.samplers import SimulatedAnnealingSampler

from qepi_agents import ConvergenceWarning, SamplerError
from qepi_agents.dwave import faults, meter
from tests.dwave.leap import Http, Rejected, Reply, pegasus
from tests.dwave.staging import (
    PENDING,
    Wrapper,
    charged,
    make,
    make_approx,
    press_ctrl_c,
    promised,
    spend,
    staged,
    wait_until,
)
from tests.dwave.test_wire import TLS
from tests.oracles import coarse

pytestmark = coarse  # all of these spend their budget on one tiny grid


@pytest.fixture(autouse=True)
def small_chip(leap):
    leap.chips = [pegasus(3)]


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between the meter's retries, which are listed and not waited for."""
    listed = []

    def retry(*args, sleep):
        return faults.with_retries(*args, sleep=listed.append)

    monkeypatch.setattr(meter, "with_retries", retry)
    return listed


def through(client):
    return Wrapper(client, lambda held, q: held.get_solver().sample_bqm(q, time_limit=3).sampleset)


@pytest.mark.parametrize("kind", [system.DWaveSampler, system.LeapHybridSampler])
def test_a_closed_sampler_posts_nothing(kind, leap):
    with kind() as sampler:
        agent = make(sampler)
    with pytest.raises(SamplerError, match="has been closed"):
        agent.learn()
    assert (leap.posted, agent.history) == ([], [])


def test_closing_waits_for_the_open_problem_and_refuses_the_next(leap):
    sampler = system.DWaveSampler()
    closing = threading.Thread(target=sampler.close)
    leap.queueing = True
    leap.after_accepting = lambda _: closing.start() or wait_until(lambda: sampler.client._closing)
    leap.poll = staged(PENDING, lambda: None if closing.is_alive() else {"status": "FAILED"})
    agent = make(sampler)
    with pytest.raises(SamplerError, match="has been closed"):
        agent.learn()
    closing.join()
    assert agent.sampler_calls == len(leap.posted) == 1


def test_a_bare_client_has_a_notice_and_a_budget(leap, caplog):
    leap.after_accepting = staged(then=TLS)
    agent = spend(make(through(system.LeapHybridSampler().client), budget=1))
    assert promised(caplog) == (1, 3)
    assert (len(leap.accepted), charged(agent)) == (1, 3)


def test_a_bare_client_that_names_no_solver_is_metered_all_the_same(leap, caplog):
    client = system.LeapHybridSampler().client
    client.get_solver, real = staged(then=ConnectionError()), client.get_solver
    sampler = Wrapper(client, lambda *args: real().sample_bqm(args[1], time_limit=3).sampleset)
    with pytest.warns(ConvergenceWarning, match="paid seconds"):
        make(sampler, budget=200).learn()
    assert 0 < leap.billed_seconds <= promised(caplog)[1]


@pytest.mark.slow
@pytest.mark.parametrize("build", [make, make_approx])
@pytest.mark.parametrize("paid_calls", [0, 1])
def test_calls_that_send_no_problem_count_too(build, paid_calls, leap):
    def sample(paid, bqm):
        if len(leap.accepted) < paid_calls:
            return paid.sample(bqm)
        return SimulatedAnnealingSampler().sample(bqm, num_sweeps=20, seed=0)

    agent = spend(build(Wrapper(system.LeapHybridSampler(), sample), budget=3), 1000)
    assert (agent.sampler_calls, charged(agent)) == (3, 3 * paid_calls)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reply", "known"),
    [
        ([], "may still run"),
        ({}, "may still run"),
        ([{}], "may still run"),
        ([{"id": "0"}], "may still run"),
        ([{"id": "7", "status": "CANCELLED"}], "may still run"),
        ([{"id": "0", "status": "COMPLETED"}], "already ended as COMPLETED"),
        ([{"id": "0", "status": "FAILED"}], "already ended as FAILED"),
    ],
)
def test_a_cancel_says_what_is_known(reply, known, leap):
    leap.queueing, leap.poll = True, staged(then=PENDING)
    leap.cancelling = staged(then=Reply(reply))
    with pytest.raises(SamplerError, match=known) as caught:
        make(system.DWaveSampler(polling_timeout=0.001)).learn()
    assert "was cancelled" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("reply", [[], {}, [{"id": "7", **PENDING}]])
@pytest.mark.parametrize(("timeout", "advice"), [(1e-9, "polling_timeout"), (None, "say nothing")])
def test_polls_that_omit_the_problem_end(reply, timeout, advice, leap):
    leap.queueing, leap.poll = True, staged(then=Reply(reply))
    closes = system.DWaveSampler(polling_timeout=timeout)
    with closes, pytest.raises(SamplerError, match=advice):
        make(closes).learn()
    assert leap.cancelled == ["0"]


@pytest.mark.parametrize("strategy", ["long-polling", "backoff"])
def test_polling_outlasts_omissions_and_faults_of_the_server(strategy, leap):
    leap.queueing, leap.poll = True, staged(*[Reply([]), Http(503)] * 8)
    sampler = system.DWaveSampler(poll_strategy=strategy, poll_backoff_min=1e-4)
    assert spend(make(sampler, budget=1)).sampler_calls == len(leap.posted) == 1


def test_ctrl_c_cancels_during_a_long_poll(leap):
    leap.queueing = True
    leap.poll = lambda _: press_ctrl_c() or wait_until(lambda: leap.cancelled)
    with pytest.raises(KeyboardInterrupt):
        make("qpu").learn()
    assert leap.cancelled == ["0"]


@pytest.mark.parametrize("stage", ["uploading", "before_accepting"])
def test_retry_after_is_waited_for(stage, leap, pauses, caplog):
    setattr(leap, stage, staged(Http(429, headers={"Retry-After": "30"}), Http(429)))
    assert spend(make("hybrid", budget=1)).sampler_calls == 1
    assert pauses == [30, 0]
    assert "Waiting 30 seconds" in caplog.text


def test_retry_after_may_be_a_date():
    assert 0 < faults.retry_after(formatdate(time.time() + 3600, usegmt=True)) <= 3600
    assert faults.retry_after(formatdate(0, usegmt=True)) == faults.retry_after("soon") == 0


def test_a_very_long_wait_is_left_to_the_user(leap, pauses):
    leap.before_accepting = staged(then=Http(429, headers={"Retry-After": "86400"}))
    with pytest.raises(SamplerError, match=r"limiting the rate.*86400 seconds"):
        make("hybrid").learn()
    assert (len(leap.posted), pauses) == (1, [])


@pytest.mark.parametrize("fault", [ConnectionResetError(), Http(404), Http(500), Reply({})])
def test_a_failed_download_gives_the_problems_id(fault, leap):
    leap.queueing, leap.downloading = True, staged(then=fault)
    agent = make(system.DWaveSampler(failover=True))
    with pytest.raises(SamplerError, match="Problem 0 was solved and billed"):
        agent.learn()
    assert (len(leap.posted), leap.cancelled) == (1, [])
    assert charged(agent) >= leap.billed_seconds


def test_a_download_is_tried_again(leap):
    leap.queueing, leap.downloading = True, staged(Http(500), Reply({}))
    assert spend(make("hybrid", budget=1)).sampler_calls == len(leap.posted) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("build", "name"), [(make, "QEPI"), (make_approx, "ApproxQEPI")])
def test_both_agents_give_notice_and_record_an_interrupted_bill_alike(build, name, leap, caplog):
    agent = build("hybrid")
    leap.after_accepting = staged(Reply([]))
    with pytest.raises(SamplerError):
        agent.learn(1000)
    assert caplog.messages[0].startswith(f"{name} will make at most 100 calls")
    assert charged(agent) == agent.history[-1]["charged_seconds"] == 3

    leap.before_accepting = staged(*[None] * 5, Rejected("quota exhausted", 403))
    with pytest.raises(SamplerError):
        agent.learn(1000)
    assert charged(agent) == leap.billed_seconds == 18
    assert len({record["step"] for record in agent.history}) == len(agent.history)
