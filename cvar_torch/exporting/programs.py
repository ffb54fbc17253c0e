"""Tracing a policy, converting it to ONNX, and checking both against the original."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr
from importlib.util import find_spec
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from cvar_torch.errors import CvarTorchError
from cvar_torch.exporting.drawing import self_drawing
from cvar_torch.exporting.standalone import NEXT_STATE, NOISE, STATE, Standalone
from cvar_torch.policies import Inputs
from cvar_torch.seeds import seeded

TRACED_BATCH = 5
CHECKED_BATCHES = (1, 512)
TOLERANCE = 1e-4
"""Of an output's largest size. Runtimes add float32 numbers in different orders."""
TRACEABLE = (
    "A network must use tensor operations that the format has, and must not branch on a "
    "tensor's values or on the batch size."
)
UPGRADE = "This version of PyTorch may need a newer onnxscript: pip install --upgrade onnxscript."


class ExportError(CvarTorchError):
    """A network cannot be exported, or its export would act differently."""


def has_onnx() -> bool:
    """Whether the `onnx` extra is installed."""
    return all(find_spec(name) for name in ("onnx", "onnxscript", "onnxruntime"))


def trace(module: Standalone, example: dict[str, Tensor]) -> torch.export.ExportedProgram:
    """The program, for any batch size. Its inputs are positional, in the order of `example`."""
    by_name = NOISE in example or STATE in example
    called = _Positional(module, list(example)) if by_name else module
    with _converting(module, "torch.export"), _traceable(module):
        program = torch.export.export(
            called, tuple(example.values()), dynamic_shapes=_batched(example), strict=False
        )
    return program


class _Positional(nn.Module):
    def __init__(self, module: Standalone, names: list[str]) -> None:
        super().__init__()
        self.module, self.names = module, names
        self.eval()

    # PyTorch 2.9 cannot run a saved program whose signature is `*inputs`.
    def forward(
        self,
        observation: Tensor,
        spent: Tensor,
        step: Tensor,
        fourth: Tensor,
        fifth: Tensor | None = None,
        sixth: Tensor | None = None,
    ) -> Any:
        inputs = observation, spent, step, fourth, fifth, sixth
        return self.module(**dict(zip(self.names, inputs, strict=False)))


def as_pt2(module: Standalone) -> bytes:
    """The contents of a checked `.pt2` file."""
    buffer, program = io.BytesIO(), trace(module, module.probe(TRACED_BATCH))
    with _converting(module, "torch.export"):
        torch.export.save(program, buffer)
        loaded = torch.export.load(io.BytesIO(buffer.getvalue())).module()
        _check(module, lambda inputs: loaded(*inputs.values()), same_draws=True)
    return buffer.getvalue()


def as_onnx(module: Standalone) -> tuple[bytes, bytes | None]:
    """The contents of two checked `.onnx` files, weights included.

    The first draws its own random numbers. The second takes them as `noise`, if its family can.
    """
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    example, noise = module.probe(TRACED_BATCH), module.noise(TRACED_BATCH)
    example |= {} if noise is None else {NOISE: noise}
    program = trace(module, example)
    with _converting(module, "ONNX"):
        converted = torch.onnx.export(
            program,
            input_names=list(example),
            output_names=list(module(**example)),
            dynamo=True,
            verbose=False,
        )
        assert converted is not None
        model = converted.model_proto
        for tensor in (*model.graph.input, *model.graph.output):
            tensor.type.tensor_type.shape.dim[0].dim_param = "n"
        if noise is None:
            return _checked_onnx(module, model, with_noise=False), None
        drawing = self_drawing(model, gaussian=module.spec.continuous or module.spec.mixed)
        return _checked_onnx(module, drawing, False), _checked_onnx(module, model, True)


def _checked_onnx(module: Standalone, model: Any, with_noise: bool) -> bytes:
    import onnxruntime

    contents: bytes = model.SerializeToString()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(contents, options, ["CPUExecutionProvider"])
    names = [tensor.name for tensor in model.graph.output]

    def run(inputs: dict[str, Tensor]) -> dict[str, Any]:
        feed = {name: value.numpy() for name, value in inputs.items()}
        return dict(zip(names, session.run(names, feed), strict=True))

    _check(module, run, same_draws=with_noise, with_noise=with_noise)
    return contents


def _batched(example: dict[str, Tensor]) -> tuple[dict[int, Any], ...]:
    batch = torch.export.Dim("n")
    return tuple({0: batch} for _ in example)


def _check(
    module: Standalone,
    run: Callable[[dict[str, Tensor]], Mapping[str, Any]],
    same_draws: bool,
    with_noise: bool = False,
) -> None:
    """Compare distributions at other batch sizes than the traced one."""
    for count in CHECKED_BATCHES:
        inputs: dict[str, Any] = module.probe(count)
        inputs |= {NOISE: module.noise(count)} if with_noise else {}
        with seeded(0):
            outputs = run(inputs)
        with seeded(0):
            wanted = module(**inputs)
        for name, tensor in wanted.items():
            ours, theirs = tensor.numpy(), np.asarray(outputs[name])
            if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
                found = f"{theirs.dtype} of shape {theirs.shape}"
                raise ValueError(f"its {name} is {found}, not {ours.dtype} of shape {ours.shape}")
            if name in ("action", NEXT_STATE) and not same_draws:
                continue
            ours, theirs = ours.astype(np.float64), theirs.astype(np.float64)
            close = np.abs(ours - theirs) <= TOLERANCE * np.abs(ours).max()
            # Rounding may put a rare point on the other side of the cut that sharpness makes.
            if (~close).reshape(count, -1).any(1).sum() > count // 200:
                raise ValueError(f"its {name} and the policy's differ")


@contextmanager
def _converting(module: Standalone, target: str) -> Iterator[None]:
    """Keep the converters' chatter from the user, and turn their failures into one message."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), redirect_stderr(io.StringIO()), seeded(0):
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        reason = (str(cause).strip() or type(cause).__name__).splitlines()[0][:300]
        advice = UPGRADE if isinstance(cause, ImportError) else TRACEABLE
        raise ExportError(
            f"{type(module.policy.network).__name__} cannot be exported to {target}: {reason}\n"
            + advice
        ) from error
    finally:
        logging.disable(disabled)


@contextmanager
def _traceable(module: nn.Module) -> Iterator[None]:
    """Let two idioms of users' networks through the tracer.

    Distributions validate their arguments by branching on values, and the built-in `len` returns
    an `int`, which would fix the batch size.
    """
    homes = {sys.modules.get(type(part).__module__) for part in module.modules()}
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(Distribution, "_validate_args", False))
        for home in homes:
            if home is not None and not home.__name__.startswith("torch."):
                stack.enter_context(mock.patch.object(home, "len", _symbolic_len, create=True))
        yield


def _symbolic_len(value: Any) -> Any:
    value = value.step if isinstance(value, Inputs) else value
    return value.shape[0] if isinstance(value, Tensor) else len(value)
