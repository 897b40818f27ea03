"""A stand-in for D-Wave's service, behind Ocean's real client and samplers. It opens no socket.

Simulated annealing answers every problem. The wording of the service's messages is made up.
"""

import base64
import io
import json
import threading
import time
import zlib
from contextlib import ExitStack, contextmanager
from unittest import mock
from urllib.parse import parse_qs, urlparse

import dimod
import numpy as np
import requests
from dwave.cloud.client import Client
from dwave.cloud.concurrency import Present
from dwave.cloud.solver import BQMSolver, StructuredSolver
from dwave.cloud.testing import mocks
from dwave.samplers import SimulatedAnnealingSampler

HYBRID_TIMES = [[1, 3.0], [1024, 3.0], [4096, 10.0], [10_000, 40.0]]


def pegasus(size, name="first"):
    parameters = dict.fromkeys(["annealing_time", "answer_mode", "auto_scale", "num_reads"], "")
    solver = mocks.qpu_pegasus_solver_data(size, name=name, parameters=parameters)
    solver["properties"]["num_qubits"] = 24 * size * (size - 1)
    return solver


class Http(Exception):
    """Raised by a hook, to have the service reply with this status and body."""

    def __init__(self, status, message=""):
        self.reply = status, {"error_code": status, "error_msg": message}


class Rejected(Http):
    """The request succeeds, and its one problem is turned away."""

    def __init__(self, message):
        self.reply = 200, [{"error_code": 400, "error_msg": message}]


class Leap(requests.adapters.BaseAdapter):
    """The hooks may raise. `poll` may also return a status to give in place of the answer."""

    def __init__(self):
        self.chips, self.qpu_seconds = [pegasus(6)], 0.02
        self.posted, self.accepted, self.cancelled = [], [], []
        self.before_accepting = self.after_accepting = self.poll = lambda *_: None
        self.queueing = False
        self.polled = threading.Event()
        self._uploads, self._answers = [], []

    @property
    def billed_seconds(self):
        return sum(each["params"].get("time_limit", self.qpu_seconds) for each in self.accepted)

    @contextmanager
    def serving(self, cache):
        clients = []
        opener = mock.Mock(from_config=lambda **config: self._open(clients, **config))
        patches = {
            "dwave.system.samplers.dwave_sampler.Client": opener,
            "dwave.system.samplers.leap_hybrid_sampler.Client": opener,
            "minorminer.busclique.busgraph_cache.cache_rootdir": lambda *_: str(cache),
            "socket.socket.connect": mock.Mock(side_effect=AssertionError("a socket was opened")),
        }
        with ExitStack() as stack:
            for target, replacement in patches.items():
                stack.enter_context(mock.patch(target, replacement))
            try:
                yield self
            finally:
                for client in clients:
                    client.close(wait=False)

    def _open(self, clients, client, **config):
        clients.append(_PatchedClient(endpoint="http://127.0.0.1/", token="none", **config))
        clients[-1].wants_hybrid = client == "hybrid"
        clients[-1].leap = self
        return clients[-1]

    def send(self, request, **_):
        try:
            status, body = 200, getattr(self, f"_{request.method.lower()}")(request)
        except Http as staged:
            status, body = staged.reply
        response = requests.Response()
        response.request, response.status_code = request, status
        response.headers["Content-Type"] = request.headers["Accept"]
        response.raw = io.BytesIO(json.dumps(body).encode())
        return response

    def _post(self, request):
        (problem,) = json.loads(zlib.decompress(request.body))
        self.posted.append(problem)
        self.before_accepting(problem)
        number = len(self.accepted)
        self.accepted.append(problem)
        answer = (self._solve_hybrid if problem["type"] == "bqm" else self._solve_qpu)(problem)
        self._answers.append({"status": "COMPLETED", "type": problem["type"], "answer": answer})
        self.after_accepting(problem)
        reply = {"status": "PENDING"} if self.queueing else self._answers[number]
        return [{"id": str(number), **reply}]

    def _get(self, request):
        (key,) = parse_qs(urlparse(request.url).query)["id"]
        self.polled.set()
        status = {"status": "CANCELLED"} if key in self.cancelled else self.poll(key)
        time.sleep(0.005 if status else 0)
        return [{"id": key, **(status or self._answers[int(key)])}]

    def _delete(self, request):
        self.cancelled += json.loads(request.body)
        return []

    def upload(self, file):
        file.seek(0)
        self._uploads.append(dimod.BQM.from_file(file))
        return str(len(self._uploads) - 1)

    def _solve_hybrid(self, problem):
        answer = self._anneal(self._uploads[int(problem["data"]["data"])], reads=1)
        answer.info.clear()
        answer.info.update(charge_time=1e6 * problem["params"]["time_limit"], qpu_access_time=3e4)
        return {"format": "bq", "data": answer.to_serializable()}

    def _solve_qpu(self, problem):
        name = problem["solver"]["name"]
        chip = next(each for each in self.chips if each["identity"]["name"] == name)["properties"]
        fields, couplings = (
            np.frombuffer(base64.b64decode(problem["data"][part])) for part in ("lin", "quad")
        )
        active = np.array(chip["qubits"])[~np.isnan(fields)]
        couplers = np.array(chip["couplers"])
        couplers = np.searchsorted(active, couplers[np.isin(couplers, active).all(axis=1)])
        vartype = "SPIN" if problem["type"] == "ising" else "BINARY"
        bqm = dimod.BQM.from_numpy_vectors(
            fields[~np.isnan(fields)], (*couplers.T, couplings), 0, vartype
        )
        reads = self._anneal(bqm, problem["params"].get("num_reads", 1)).record
        arrays = {
            "active_variables": active.astype("<i4"),
            "energies": reads.energy.astype("<f8"),
            "num_occurrences": reads.num_occurrences.astype("<i4"),
            "solutions": np.packbits(reads.sample > 0, axis=1),
        }
        return {
            "format": "qp",
            "num_variables": chip["num_qubits"],
            "timing": {"qpu_access_time": 1e6 * self.qpu_seconds},
            **{key: base64.b64encode(array.tobytes()).decode() for key, array in arrays.items()},
        }

    def _anneal(self, bqm, reads):
        """Like a chip, it is indifferent to the scale of the problem."""
        scale = np.abs(bqm.spin.to_numpy_vectors().quadratic.biases).max(initial=1e-9)
        return SimulatedAnnealingSampler().sample(
            bqm, (0.5 / scale, 50 / scale), reads, num_sweeps=60, seed=len(self.posted)
        )


class _PatchedClient(Client):
    __init__ = Client.__init__  # taken before the tests' guard replaces it
    wants_hybrid = leap = None

    def create_session(self):
        session = super().create_session()
        session.trust_env = False
        session.get_adapter = lambda url: self.leap
        return session

    def _fetch_solvers(self, **_):
        if self.wants_hybrid:
            return [BQMSolver(self, mocks.hybrid_bqm_solver_data(minimum_time_limit=HYBRID_TIMES))]
        return [StructuredSolver(self, chip) for chip in self.leap.chips]

    def upload_problem_encoded(self, problem, **_):
        return Present(result=self.leap.upload(problem))
