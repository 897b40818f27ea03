"""Why a search ended, in the words that its result gives."""

from enum import Enum


class Stop(Enum):
    SETTLED = "three finer models in a row gained nothing beyond noise"
    EXACT = "the model lists every state, so there is no finer one"
    IMPROVING = "the return was still improving when the budget ran out. Raise budget"
    BUDGET = "the budget ran out before the return was shown to be level. Raise budget"
    TOO_LARGE = "a finer model would be too large"
    MISMATCH = "the model's predicted return does not match the real one"
    UNSTEADY = "finer models gained nothing, but did not predict their real returns"
    WARNED = "the agent gave a warning"
    FIXED = "the options that would make the model finer, or the learning longer, were held fixed"
    FAILED = "a further trial failed, as the table says"
    BEHIND = "the planner stayed behind another agent"
    LEVEL = "longer learning gained nothing, but a better policy may still be missed"
    INTERRUPTED = "it was interrupted"

    @property
    def is_settled(self) -> bool:
        return self in (Stop.SETTLED, Stop.EXACT)
