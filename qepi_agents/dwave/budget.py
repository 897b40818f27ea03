"""What one call of `learn` may spend, the notice of it, and what has been spent."""

from dataclasses import dataclass

from qepi_agents.errors import StoppedShort

_DEFAULT_PROBLEMS = {"qpu": 500, "hybrid": 100}
_QPU_MARGIN = 2  # a QPU's time is known only roughly beforehand


@dataclass
class CallBudget:
    """Counts a sampler's calls, and the problems that a paid service may have accepted.

    Each has its own limit, since a call may send several problems, or none.
    """

    calls: int | None = None  # the limit on calls, if there is one
    problems: int | None = None  # the limit on paid problems; None for a free sampler
    per_call: int = 1  # problems
    seconds_each: float = 0.0  # the most that a problem is expected to be charged
    spent: int = 0  # problems
    charged: float = 0.0  # seconds; a problem that gave no report counts as what was reserved
    on_qpu: float = 0.0  # seconds, as reported
    last_fault: str = ""  # the last that cost a problem
    answered: int = 0  # calls
    _highest_price: float = 0.0  # seconds, of any problem so far

    @classmethod
    def for_paid(
        cls, category: str, max_calls: int | None, problems_per_call: int | None, price: float
    ) -> "CallBudget":
        """For a "qpu" or "hybrid" solver that should charge `price` seconds for a problem."""
        margin = _QPU_MARGIN if category == "qpu" else 1
        problems = max_calls or _DEFAULT_PROBLEMS[category]
        return cls(max_calls, problems, problems_per_call or 1, price * margin)

    @property
    def seconds(self) -> float:
        """The limit on paid time."""
        return (self.problems or 0) * self.seconds_each

    def afford(self, calls: int) -> int:
        """How many of these calls may be made. If none, learning stops."""
        if self.calls is not None:
            if self.answered >= self.calls:
                raise self._exhausted(f"{self.calls} sampler calls")
            calls = min(calls, self.calls - self.answered)
        if self.problems is None:
            return calls
        if self.problems < self.per_call:
            raise StoppedShort(
                f"one call of this sampler is {self.per_call} paid problems, and the budget is "
                f"{self.problems}. Raise max_sampler_calls to at least {self.per_call}."
            )
        self._require(self.per_call)
        return min(calls, (self.problems - self.spent) // self.per_call)

    def reserve(self, price: float) -> float:
        """Count a problem before it is sent, so that no interruption can leave it uncounted.

        Returns the seconds reserved for it, to be passed to `refund` or `settle`.
        """
        self._highest_price = max(price, self._highest_price)
        reserved = max(self.seconds_each, self._highest_price)
        self._require(1)
        self.spent += 1
        self.charged += reserved
        return reserved

    def refund(self, reserved: float) -> None:
        """Take back a problem that the service certainly did not accept."""
        self.spent -= 1
        self.charged -= reserved

    def settle(self, reserved: float, report: dict[str, float]) -> None:
        """Replace a problem's reserved seconds by those that the service reported."""
        seconds = report.get("charged_seconds", report.get("qpu_seconds", reserved))
        self.charged += seconds - reserved
        self.on_qpu += report.get("qpu_seconds", 0.0)
        self._highest_price = max(self._highest_price, seconds)

    def _require(self, problems: int) -> None:
        """Stop learning, unless this many more problems fit, in number and in seconds."""
        seconds = self.charged + problems * max(self.seconds_each, self._highest_price)
        if self.problems is not None and self.spent + problems > self.problems:
            raise self._exhausted(f"{self.problems} sampler calls")
        if seconds > self.seconds * (1 + 1e-9):
            raise self._exhausted(f"{self.seconds:.4g} paid seconds")

    def _exhausted(self, limit: str) -> StoppedShort:
        if self.answered or self.last_fault:
            advice = "is spent. Call learn again to go on, or raise max_sampler_calls."
        else:
            advice = "does not cover one whole QUBO. Raise max_sampler_calls."
        if self.last_fault:
            advice += f" It counts what may have been billed in a fault ({self.last_fault})."
        return StoppedShort(f"the budget of {limit} {advice}")

    def notice(
        self, agent: str, category: str, problems_per_call: int | None, calls_needed: int
    ) -> str:
        """What the user is told before the first paid call."""
        sentences = [
            f"{agent} will make at most {self.problems} calls to the paid {category} sampler, "
            f"for at most {self.seconds:.4g} seconds of its time. max_sampler_calls sets this "
            "budget."
        ]
        if problems_per_call != 1:
            sentences.append(
                f"Each QUBO is {problems_per_call or 'several'} problems on this sampler, "
                "and the budget counts every problem as a call."
            )
        needed = calls_needed * self.per_call
        if needed > (self.problems or 0):
            sentences.append(
                f"It cannot cover the whole run, which needs an estimated {needed:,} calls. "
                "Another learn goes on from where this one stops."
            )
        return " ".join(sentences)
