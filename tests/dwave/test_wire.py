"""The budget holds through any fault, as counted by the service itself."""

import os
import random
import ssl
import threading
import warnings
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import hybrid
import numpy as np
import pytest
from dwave import system
from dwave.preprocessing import SpinReversalTransformComposite
from urllib3.exceptions import ConnectTimeoutError, ReadTimeoutError

from qepi_agents import QEPI, ConvergenceWarning, SamplerError
from qepi_agents.dwave import cloud, meter
from tests.dwave.leap import Http, Leap, Rejected, Reply, Unreadable, pegasus
from tests.dwave.staging import (
    PENDING,
    Wrapper,
    charged,
    make,
    make_approx,
    press_ctrl_c,
    spend,
    staged,
    wait_for_stragglers,
    wait_until,
)
from tests.oracles import CAR, coarse, lp_values

pytestmark = coarse  # all of these spend their budget on one tiny grid

TLS, RESET = ssl.SSLError("bad record mac"), ConnectionResetError()
AFTER_STORING = [TLS, RESET, ReadTimeoutError(None, "", "late"), Rejected("Try again", 500)]
AFTER_STORING += [Http(status) for status in (408, 500, 502, 503, 504, 520, 524)]
REDIRECT = Http(307, headers={"Location": "/problems/"})


def test_the_stand_in_is_beneath_the_retries_of_urllib3(leap):
    leap.after_accepting, chip = staged(TLS, TLS), system.DWaveSampler()
    chip.sample_ising({chip.nodelist[0]: 1}, {}).resolve()
    assert len(leap.accepted) == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qpu", "hybrid"])
@pytest.mark.parametrize("fault", AFTER_STORING)
def test_a_problem_that_may_have_been_stored_counts(name, fault, leap):
    leap.after_accepting = staged(then=fault)
    with pytest.warns(ConvergenceWarning, match="budget of 1 .* may have been billed in a fault"):
        agent = make(name, budget=1).learn()
    assert len(leap.posted) == 1
    assert charged(agent) >= leap.billed_seconds > 0


def test_what_never_arrived_does_not_count(leap):
    leap.before_accepting = staged(Http(429), ConnectTimeoutError())
    leap.after_accepting = staged(TLS)
    assert spend(make("qpu", budget=3)).sampler_calls == 2
    assert (len(leap.posted), len(leap.accepted)) == (5, 3)


@pytest.mark.parametrize("failover", [False, True])
@pytest.mark.parametrize(("fault", "cause"), [(Unreadable(), "'9.0.0'"), (REDIRECT, "No problem")])
def test_a_reply_that_cannot_be_read_is_not_sent_again(failover, fault, cause, leap):
    leap.after_accepting = staged(then=fault)
    with pytest.raises(SamplerError, match=f"could not be read.*{cause}"):
        make(system.DWaveSampler(failover=failover)).learn()
    assert len(leap.posted) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("status", "advice"), [(401, "token"), (403, "no permission")])
@pytest.mark.parametrize("earlier", range(5))
def test_a_refused_upload_is_tried_once(status, advice, earlier, leap):
    steps, answer = [], staged(*[None] * earlier, then=Http(status))
    leap.uploading = lambda step: answer(steps.append(step))
    agent = make("hybrid")
    with pytest.raises(SamplerError, match=advice):
        agent.learn()
    assert (len(steps), leap.posted, agent.history) == (earlier + 1, [], [])


def test_an_upload_is_free_and_outlasts_passing_faults(leap):
    leap.uploading = staged(RESET, None, None, Http(503))
    assert spend(make("hybrid", budget=1)).sampler_calls == len(leap.posted) == 1


@pytest.mark.parametrize(
    "reply", [None, Rejected("Cannot cancel", 409), {"status": "IN_PROGRESS"}, Http(500), RESET]
)
def test_only_a_cancel_that_worked_is_called_one(reply, leap, caplog):
    leap.queueing, leap.poll, leap.cancelling = True, staged(then=PENDING), staged(then=reply)
    with pytest.raises(SamplerError, match="polling_timeout") as caught:
        make(system.DWaveSampler(polling_timeout=0.01)).learn()
    assert ("was cancelled" in str(caught.value)) == (reply is None)
    assert ("may still run" in str(caught.value)) == ("may still run" in caplog.text) == bool(reply)


@pytest.mark.parametrize("name", ["qpu", "hybrid"])
def test_ctrl_c_cancels_a_queued_problem(name, leap):
    leap.queueing, leap.poll = True, staged(lambda: press_ctrl_c() or PENDING, then=PENDING)
    with pytest.raises(KeyboardInterrupt):
        make(name).learn()
    assert leap.cancelled == ["0"]


def test_a_submission_under_way_is_cancelled_before_python_exits(leap, monkeypatch, caplog):
    at_exit, replied = [], threading.Event()
    monkeypatch.setattr(meter, "atexit", SimpleNamespace(register=lambda *job: at_exit.append(job)))
    monkeypatch.setattr(cloud, "PATIENCE", 0)
    leap.queueing, leap.poll = True, staged(then=PENDING)
    leap.after_accepting = lambda _: press_ctrl_c() or replied.wait(30)
    with pytest.raises(KeyboardInterrupt):
        make("qpu").learn()
    ((finish, problems),) = at_exit
    with monkeypatch.context() as hurried:
        hurried.setattr(meter, "_PATIENCE_AT_EXIT", 0)
        finish(problems)
    assert not leap.cancelled
    assert "may still run" in caplog.text
    replied.set()
    finish(problems)
    assert leap.cancelled == ["0"]


def test_what_was_paid_before_any_update_is_kept_and_is_no_update(leap, tmp_path):
    leap.after_accepting = staged(Unreadable())
    agent = make("hybrid", method="paper", n_updates=2)
    with pytest.raises(SamplerError):
        agent.learn()
    agent.save(tmp_path / "agent")
    agent = QEPI.load(tmp_path / "agent", CAR).learn()
    assert [record["step"] for record in agent.history] == [0, 1, 2]
    assert charged(agent) == leap.billed_seconds == 9


def in_a_loop(chip):
    solve = hybrid.QPUSubproblemAutoEmbeddingSampler(num_reads=2, qpu_sampler=chip)
    step = hybrid.EnergyImpactDecomposer(size=4) | solve | hybrid.SplatComposer()
    return hybrid.HybridSampler(hybrid.Loop(hybrid.Race(step, step) | hybrid.ArgMin(), max_iter=2))


SAMPLERS = [
    lambda: ("qpu", None),
    lambda: ("hybrid", None),
    lambda: (system.DWaveSampler(failover=True), None),
    lambda: (system.DWaveCliqueSampler(), None),
    lambda: (in_a_loop(system.DWaveSampler()), None),
    lambda: (
        SpinReversalTransformComposite(system.DWaveSampler()),
        {"num_spin_reversal_transforms": 2},
    ),
    lambda: (Wrapper({0: system.LeapHybridSampler()}, lambda held, bqm: held[0].sample(bqm)), None),
]
FAULTS = {
    "uploading": [None] * 20 + [RESET, TLS, Http(503), Http(403)],
    "before_accepting": [None] * 12 + [RESET, Http(429), Rejected("offline"), Rejected("quota")],
    "after_accepting": [None] * 20 + [TLS] * 5 + AFTER_STORING + [Unreadable(), REDIRECT],
    "poll": [None] * 4 + [PENDING, TLS, Http(429), Http(503), Reply([]), {"status": "FAILED"}],
    "downloading": [None] * 6 + [RESET, Http(404), Http(503), Reply({})],
    "cancelling": [None] * 4 + [RESET, Http(503), Reply([]), Rejected("Cannot cancel", 409)],
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("QEPI_SCHEDULES", 14))))
@pytest.mark.parametrize("algorithm", ["QEPI", "ApproxQEPI"])
def test_no_schedule_of_faults_breaks_the_budget(algorithm, seed, clique_cache, monkeypatch):
    rng, meters, running = random.Random(seed), [], meter.Meter.running
    budget, trail = rng.randint(1, 6), [np.full((3, 3), -2.0)]
    monkeypatch.setattr(meter.Meter, "running", lambda self: meters.append(self) or running(self))

    def interrupt():
        """Only while a call is under way, and it is felt before the service goes on."""
        if meter._CALLING:
            press_ctrl_c()
            wait_until(meters[-1].closed.is_set)

    schedule = {stage: rng.choices(faults, k=20) for stage, faults in FAULTS.items()}
    if rng.random() < 0.4:
        schedule[rng.choice(list(FAULTS)[:5])][rng.randrange(3)] = interrupt
    with Leap().serving(clique_cache) as leap, warnings.catch_warnings(action="ignore"):
        leap.chips, leap.queueing = [pegasus(3), pegasus(3, "second")], rng.random() < 0.8
        vars(leap).update({stage: staged(*faults) for stage, faults in schedule.items()})
        sampler, options = SAMPLERS[seed % len(SAMPLERS)]()
        if algorithm == "QEPI":
            agent = make(sampler, budget, options, grid=3)
            learn = partial(agent.learn, callback=lambda *_: trail.append(agent.values))
        else:
            agent = make_approx(sampler, budget, options)
            learn = partial(agent.learn, 1000)
        with suppress(SamplerError, KeyboardInterrupt):
            learn()
        sent = len(leap.posted)
        wait_for_stragglers()
    assert len(leap.accepted) <= budget
    assert len(leap.posted) == sent
    assert charged(agent) >= leap.billed_seconds - 1e-9
    if algorithm == "ApproxQEPI":
        assert agent.sampler_calls <= len(leap.accepted)
        assert all(np.isfinite(each).all() for each in agent.get_parameters()["policy"].values())
        return
    assert (agent.values >= trail[-1]).all()
    assert (agent.values.ravel() <= lp_values(agent.mdp, 0.5) + 1e-9).all()
    assert agent.values.sum() >= -18 + sum(record["gain"] for record in agent.history) - 1e-9
