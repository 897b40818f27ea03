"""Writing an ONNX graph as a sequence of calls."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qepi_agents.errors import import_extra

Tensor = str  # its name in the graph
Signature = tuple[np.dtype, tuple[int, ...]]  # the type and the shape of one row of a batch

_OPSET = 17
_IR_VERSION = 8  # the oldest that has this opset, so that older runtimes open the file
_MOST_BYTES = 2 * 10**9  # Protocol Buffers allow 2 GiB


class NotExportable(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"This agent cannot be exported, because {cause}. Teach its policy to a network with "
            "pretrain(model, agent), and export that with torch.onnx."
        )


class Graph:
    """`graph.Add(x, 1.0)` adds a node, and returns its output. Numbers become constants."""

    def __init__(self) -> None:
        self._onnx = import_extra("onnx", "onnx")
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._bytes = 0

    def __getattr__(self, operator: str) -> Callable[..., Tensor]:
        return partial(self._node, operator)

    def cast(self, x: Tensor, dtype: Any) -> Tensor:
        return self.Cast(x, to=self._type(dtype))

    def clip(self, x: Tensor, low: Any, high: Any) -> Tensor:
        """Unlike ONNX's Clip, it takes a bound for each column."""
        return self.Min(self.Max(x, low), high)

    def columns(self, x: Tensor, numbers: Any) -> Tensor:
        return self.Gather(x, np.asarray(numbers, np.int64), axis=1)

    def serialise(self, inputs: Signature, action: Tensor, outputs: Signature, about: str) -> bytes:
        """The model from the tensor called "observation" to `action`."""
        helper = self._onnx.helper

        def batch(name: str, signature: Signature) -> Any:
            dtype, shape = signature
            return helper.make_tensor_value_info(name, self._type(dtype), ["batch", *shape])

        graph = helper.make_graph(
            [*self._nodes, helper.make_node("Identity", [action], ["action"])],
            "policy",
            [batch("observation", inputs)],
            [batch("action", outputs)],
            self._constants,
        )
        model = helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="qepi-agents",
            doc_string=about,
        )
        return model.SerializeToString()

    def _node(self, operator: str, *inputs: Any, **attributes: Any) -> Tensor:
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        output = f"{operator}_{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(operator, names, [output], **attributes))
        return output

    def _constant(self, value: Any) -> Tensor:
        array = np.asarray(value)
        self._bytes += array.nbytes
        if self._bytes > _MOST_BYTES:
            raise NotExportable(
                f"its tables take {self._bytes / 1e9:.1f} GB, and an ONNX file holds 2 GB"
            )
        name = f"constant_{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name

    def _type(self, dtype: Any) -> int:
        return self._onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
