"""Planning agents for Gymnasium, with Stable-Baselines3's `learn` and `predict`.

SoftVI and QEPI follow Nuzhin and Yudin, "Quantum-enhanced policy iteration on the example of a
mountain car", arXiv:2308.08348. The names below are the public interface. Submodules are internal.
"""

from typing import TYPE_CHECKING, Any

from qepi_agents.agents.approx_pi import ApproxPI
from qepi_agents.agents.approx_qepi import ApproxQEPI
from qepi_agents.agents.dyna import Dyna
from qepi_agents.agents.pi import PI
from qepi_agents.agents.qepi import QEPI
from qepi_agents.agents.soft_vi import SoftVI
from qepi_agents.agents.vi import VI
from qepi_agents.analysis.analyze import analyze
from qepi_agents.benchmarking.assess import assess_sampler
from qepi_agents.benchmarking.collect import collect_qubos
from qepi_agents.comparison.compare import compare
from qepi_agents.errors import ConvergenceWarning, LoadError, SamplerError
from qepi_agents.evaluation.regret import regret
from qepi_agents.evaluation.rollouts import evaluate
from qepi_agents.export.export import export_onnx
from qepi_agents.imitation.pretrain import pretrain
from qepi_agents.plotting.plot import plot
from qepi_agents.qubo.encoding import linear_system_to_qubo
from qepi_agents.trees.simplify import simplify
from qepi_agents.tuning.tune import tune

__all__ = [
    "PI",
    "QEPI",
    "VI",
    "ApproxPI",
    "ApproxQEPI",
    "ConvergenceWarning",
    "Dyna",
    "LoadError",
    "SamplerError",
    "SoftVI",
    "analyze",
    "assess_sampler",
    "collect_qubos",
    "compare",
    "evaluate",
    "export_onnx",
    "linear_system_to_qubo",
    "plot",
    "pretrain",
    "regret",
    "simplify",
    "tune",
]

# RegretCallback is public too. It needs torch, so it is left out of `import *`, and loads on use.
if TYPE_CHECKING:
    from qepi_agents.evaluation.callback import RegretCallback as RegretCallback
else:

    def __getattr__(name: str) -> Any:
        if name != "RegretCallback":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from qepi_agents.evaluation.callback import RegretCallback

        return RegretCallback
