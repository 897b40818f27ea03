"""What one call of `learn` may spend, the notice of it, and what has been spent."""

from dataclasses import dataclass

from qepi_agents.errors import StoppedShort
from qepi_agents.samplers.profile import Profile

DEFAULT_PROBLEMS = {"qpu": 500, "hybrid": 100}
_QPU_MARGIN = 2  # a QPU's time is known only roughly beforehand


@dataclass
class Budget:
    """Counts the problems that a paid service may have accepted, or the calls of a free sampler."""

    problems: int | None
    per_call: int = 1
    seconds_each: float = 0.0  # the most that a problem is expected to be charged
    spent: int = 0
    charged: float = 0.0  # seconds; a problem that gave no report counts as what was held for it
    on_qpu: float = 0.0  # seconds, as reported
    lost_to: str = ""  # the last fault that cost a problem
    answered: bool = False  # whether any QUBO has been
    _dearest: float = 0.0

    @classmethod
    def of(cls, profile: Profile, max_calls: int | None, usual_seconds: float) -> "Budget":
        if profile.paid is None:
            return cls(max_calls)
        each = usual_seconds * (_QPU_MARGIN if profile.paid == "qpu" else 1)
        problems = max_calls or DEFAULT_PROBLEMS[profile.paid]
        return cls(problems, profile.problems_per_call or 1, each)

    @property
    def seconds(self) -> float:
        return (self.problems or 0) * self.seconds_each

    def afford(self, calls: int) -> int:
        """How many of these calls may be made. If none, learning stops."""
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

        Returns the seconds held for it, which `release` or `settle` gives back.
        """
        held, self._dearest = (
            max(price, self.seconds_each, self._dearest),
            max(price, self._dearest),
        )
        self._require(1)
        self.spent, self.charged = self.spent + 1, self.charged + held
        return held

    def release(self, held: float) -> None:
        self.spent, self.charged = self.spent - 1, self.charged - held

    def settle(self, held: float, report: dict[str, float]) -> None:
        seconds = report.get("charged_seconds", report.get("qpu_seconds", held))
        self.charged += seconds - held
        self.on_qpu += report.get("qpu_seconds", 0.0)
        self._dearest = max(self._dearest, seconds)

    def _require(self, problems: int) -> None:
        seconds = self.charged + problems * max(self.seconds_each, self._dearest)
        if self.problems is not None and self.spent + problems > self.problems:
            what = f"{self.problems} sampler calls"
        elif seconds > self.seconds * (1 + 1e-9):
            what = f"{self.seconds:.4g} paid seconds"
        else:
            return
        if self.answered or self.lost_to:
            advice = "is spent. Call learn again to go on, or raise max_sampler_calls."
        else:
            advice = "does not cover one whole QUBO. Raise max_sampler_calls."
        lost = self.lost_to and f" It counts what may have been billed in a fault ({self.lost_to})."
        raise StoppedShort(f"the budget of {what} {advice}{lost}")

    def notice(self, profile: Profile, calls_needed: int) -> str:
        sentences = [
            f"QEPI will make at most {self.problems} calls to the paid {profile.paid} sampler, for "
            f"at most {self.seconds:.4g} seconds of its time. max_sampler_calls sets this budget."
        ]
        if profile.problems_per_call != 1:
            sentences.append(
                f"Each QUBO is {profile.problems_per_call or 'several'} problems on this sampler, "
                "and the budget counts every problem as a call."
            )
        needed = calls_needed * self.per_call
        if needed > (self.problems or 0):
            sentences.append(
                f"It cannot cover the whole run, which needs an estimated {needed:,} calls. "
                "Another learn goes on from where this one stops."
            )
        return " ".join(sentences)
