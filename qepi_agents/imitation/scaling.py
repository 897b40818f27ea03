"""Scaling that lasts while a layer is fitted, and is then folded into its weights."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def standardised_inputs(
    layer: torch.nn.Linear, inputs: torch.Tensor, rng: np.random.Generator
) -> Iterator[None]:
    """The layer starts afresh, and sees its inputs standardised over this sample of them."""
    mean = inputs.mean(dim=0)
    scale = inputs.std(dim=0, correction=0)
    is_one_hot = ((inputs == 0) | (inputs == 1)).all(dim=0)
    scale[is_one_hot | (scale <= 1e-5 * mean.abs())] = 1
    n_active = max(1, int(inputs.count_nonzero(dim=1).max()))  # few, of a one-hot code
    with torch.no_grad():
        layer.weight.copy_(torch.as_tensor(rng.normal(0, n_active**-0.5, layer.weight.shape)))
        layer.bias.zero_()
    hook = layer.register_forward_pre_hook(lambda _, given: (given[0] - mean) / scale)
    try:
        yield
    finally:
        hook.remove()
        with torch.no_grad():
            layer.weight.div_(scale)
            layer.bias.sub_(layer.weight @ mean)


@contextmanager
def unit_outputs(
    layer: torch.nn.Linear, centre: torch.Tensor, half_range: torch.Tensor
) -> Iterator[None]:
    """The layer starts at 0, and its outputs of -1 and 1 stand for `centre` -+ `half_range`."""
    with torch.no_grad():
        layer.weight.zero_()
        layer.bias.zero_()
    try:
        yield
    finally:
        with torch.no_grad():
            layer.weight.mul_(half_range[:, None])
            layer.bias.mul_(half_range).add_(centre)
