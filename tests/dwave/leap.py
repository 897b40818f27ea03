"""A stand-in for D-Wave's service, beneath Ocean's client and urllib3's retries. It has no socket.

Simulated annealing answers every problem. The wording of the service's messages is made up.
"""

import base64
import hashlib
import io
import json
import threading
import time
import zlib
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from unittest import mock
from urllib.parse import parse_qs, urlparse

import dimod
import numpy as np
import urllib3
from dwave.cloud.client import Client
from dwave.cloud.solver import BQMSolver, StructuredSolver
from dwave.cloud.testing import mocks
from dwave.samplers import SimulatedAnnealingSampler

HYBRID_TIMES = [[1, 3.0], [1024, 3.0], [4096, 10.0], [10_000, 40.0]]


@cache
def pegasus(size, name="first"):
    parameters = dict.fromkeys(["annealing_time", "answer_mode", "auto_scale", "num_reads"], "")
    solver = mocks.qpu_pegasus_solver_data(size, name=name, parameters=parameters)
    solver["properties"]["num_qubits"] = 24 * size * (size - 1)
    solver["properties"]["problem_run_duration_range"] = [0, 1e6]
    return solver


class Http(Exception):
    """Raised by a hook, to have the service reply with this status and body."""

    def __init__(self, status, message="", headers=None):
        self.headers = headers or {}
        self.reply = status, {"error_code": status, "error_msg": message}


class Rejected(Http):
    """The request succeeds, and its one problem is turned away."""

    def __init__(self, message, code=400):
        self.reply, self.headers = (200, [{"error_code": code, "error_msg": message}]), {}


class Reply(Http):
    """The request succeeds, with this body."""

    def __init__(self, body):
        self.reply, self.headers = (200, body), {}


class Unreadable(Http):
    def __init__(self):
        self.reply = 200, []
        self.headers = {"Content-Type": "application/vnd.dwave.sapi.problems+json; version=9.0.0"}


class Leap:
    """The hooks may raise. `poll` may also return a status to give in place of the answer."""

    def __init__(self):
        self.chips, self.qpu_seconds = [pegasus(6)], 0.02
        self.posted, self.accepted, self.cancelled = [], [], []
        self.before_accepting = self.after_accepting = self.poll = lambda *_: None
        self.uploading = self.downloading = self.cancelling = lambda *_: None
        self.clients, self.queueing = [], False
        self._uploads, self._answers, self._lock = [], [], threading.Lock()

    @property
    def billed_seconds(self):
        return sum(each["params"].get("time_limit", self.qpu_seconds) for each in self.accepted)

    @contextmanager
    def serving(self, cache):
        opener = mock.Mock(from_config=self._open)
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
                self.poll = lambda key: {"status": "CANCELLED"}
                for client in self.clients:
                    client.close(wait=False)

    def _open(self, client, **config):
        kind = type("Client", (_PatchedClient,), {"leap": self, "wants_hybrid": client == "hybrid"})
        config |= {"http_retry_backoff_factor": 1e-9}
        self.clients.append(kind(endpoint="http://127.0.0.1/", token="none", **config))
        return self.clients[-1]

    def reply(self, method, url, body, headers):
        replying = {"Content-Type": headers["Accept"]}
        try:
            if url.startswith("/bqm/"):
                status, reply = 200, self._upload(url.split("/")[3:], body)
            else:
                status, reply = 200, getattr(self, f"_{method.lower()}")(url, body)
        except Http as staged:
            (status, reply), replying = staged.reply, replying | staged.headers
        content = io.BytesIO(json.dumps(reply).encode())
        return urllib3.HTTPResponse(content, replying, status, preload_content=False)

    def _post(self, _, body):
        (problem,) = json.loads(zlib.decompress(body))
        self.posted.append(problem)
        self.before_accepting(problem)
        answer = (self._solve_hybrid if problem["type"] == "bqm" else self._solve_qpu)(problem)
        with self._lock:
            number = len(self.accepted)
            self._answers.append({"status": "COMPLETED", "type": problem["type"], "answer": answer})
            self.accepted.append(problem)
        self.after_accepting(problem)
        reply = {"status": "PENDING"} if self.queueing else self._answers[number]
        return [{"id": str(number), **reply}]

    def _get(self, url, _):
        url = urlparse(url)
        if not url.query:  # a poll says only that the answer is ready
            key = url.path.split("/")[2]
            self.downloading(key)
            return {"id": key, **self._answers[int(key)]}
        return [self._status(key) for key in parse_qs(url.query)["id"][0].split(",")]

    def _status(self, key):
        status = {"status": "CANCELLED"} if key in self.cancelled else self.poll(key)
        time.sleep(0.002 if status else 0)
        return {"id": key, **(status or {"status": "COMPLETED"})}

    def _delete(self, _, body):
        (key,) = json.loads(body)
        if not (status := self.cancelling(key)):
            self.cancelled.append(key)
        return [{"id": key, **(status or {"status": "CANCELLED"})}]

    def _upload(self, path, body):
        self.uploading(step := path[1] if path else "start")
        if step == "start":
            with self._lock:
                self._uploads.append(b"")
                return {"id": str(len(self._uploads) - 1)}
        if step == "part":
            self._uploads[int(path[0])] = body.read()
        data = self._uploads[int(path[0])]
        parts = [{"part_number": 1, "checksum": hashlib.md5(data).hexdigest()}] if data else []
        return {"status": "UPLOAD_IN_PROGRESS", "parts": parts}

    def _solve_hybrid(self, problem):
        bqm = dimod.BQM.from_file(self._uploads[int(problem["data"]["data"])])
        answer = self._anneal(bqm, reads=1)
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


class _Pool(urllib3.HTTPConnectionPool):
    def __init__(self, leap, *args, **options):
        super().__init__(*args, **options)
        self.leap = leap

    def _make_request(self, conn, method, url, body=None, headers=None, **_):
        return self.leap.reply(method, url, body, headers)


class _PatchedClient(Client):
    __init__ = Client.__init__  # taken before the tests' guard replaces it
    wants_hybrid = leap = None

    def create_session(self):
        session = super().create_session()
        session.trust_env = False
        for adapter in session.adapters.values():
            adapter.poolmanager.pool_classes_by_scheme = {"http": partial(_Pool, self.leap)}
        return session

    def _fetch_solvers(self, **_):
        if self.wants_hybrid:
            return [BQMSolver(self, mocks.hybrid_bqm_solver_data(minimum_time_limit=HYBRID_TIMES))]
        return [StructuredSolver(self, chip) for chip in self.leap.chips]
