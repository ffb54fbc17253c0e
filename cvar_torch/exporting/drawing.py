"""Making an ONNX model draw for itself the random numbers that it takes as an input."""

import copy
from typing import Any

import numpy as np

from cvar_torch.exporting.standalone import NOISE

DISCARDED = 3
"""ONNX Runtime's first numbers after `set_seed` are nearly the same for every small seed."""


def self_drawing(model: Any, gaussian: bool) -> Any:
    """A copy of a `ModelProto` whose `noise` is drawn inside it, a row for each row of `step`."""
    from onnx import helper, numpy_helper

    model = copy.deepcopy(model)
    graph = model.graph
    (given,) = (tensor for tensor in graph.input if tensor.name == NOISE)
    width = given.type.tensor_type.shape.dim[1].dim_value
    graph.input.remove(given)
    constants = {"noise.row": [width, DISCARDED + 1], "noise.last": DISCARDED}
    graph.initializer.extend(
        numpy_helper.from_array(np.array(value, np.int64), name)
        for name, value in constants.items()
    )
    draw = "RandomNormalLike" if gaussian else "RandomUniformLike"
    nodes = [
        helper.make_node("Shape", ["step"], ["noise.rows"]),
        helper.make_node("Concat", ["noise.rows", "noise.row"], ["noise.shape"], axis=0),
        helper.make_node("ConstantOfShape", ["noise.shape"], ["noise.zeros"]),
        helper.make_node(draw, ["noise.zeros"], ["noise.drawn"]),
        helper.make_node("Gather", ["noise.drawn", "noise.last"], [NOISE], axis=2),
    ]
    for node in reversed(nodes):
        graph.node.insert(0, node)
    return model
