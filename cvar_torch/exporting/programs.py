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
from cvar_torch.exporting.standalone import Standalone
from cvar_torch.policies import Inputs
from cvar_torch.seeds import seeded

TRACED_BATCH = 5
CHECKED_BATCHES = (1, 512)
TOLERANCE = 1e-4
"""Of an output's largest size. Runtimes add float32 numbers in different orders."""


class ExportError(CvarTorchError):
    """A network cannot be exported, or its export would act differently."""


def has_onnx() -> bool:
    """Whether the `onnx` extra is installed."""
    return all(find_spec(name) for name in ("onnx", "onnxscript", "onnxruntime"))


def trace(module: Standalone) -> torch.export.ExportedProgram:
    """The program, for any batch size."""
    example = module.probe(TRACED_BATCH)
    with _converting(module, "torch.export"), _traceable(module):
        program = torch.export.export(
            module, tuple(example.values()), dynamic_shapes=_batched(example), strict=False
        )
    return program


def as_pt2(module: Standalone, program: torch.export.ExportedProgram) -> bytes:
    """The contents of a checked `.pt2` file."""
    buffer = io.BytesIO()
    with _converting(module, "torch.export"):
        torch.export.save(program, buffer)
        loaded = torch.export.load(io.BytesIO(buffer.getvalue())).module()
        _check(module, lambda inputs: loaded(*inputs.values()), same_draws=True)
    return buffer.getvalue()


def as_onnx(module: Standalone, program: torch.export.ExportedProgram) -> bytes:
    """The contents of a checked `.onnx` file, weights included."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    example = module.probe(TRACED_BATCH)
    with _converting(module, "ONNX"):
        import onnxruntime

        names = list(module(**example))
        converted = torch.onnx.export(
            program,
            input_names=list(example),
            output_names=names,
            dynamic_shapes=_batched(example),
            dynamo=True,
            verbose=False,
        )
        assert converted is not None
        model: bytes = converted.model_proto.SerializeToString()
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 3
        session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])

        def run(inputs: dict[str, Tensor]) -> dict[str, Any]:
            feed = {name: value.numpy() for name, value in inputs.items()}
            return dict(zip(names, session.run(names, feed), strict=True))

        _check(module, run, same_draws=False)
    return model


def _batched(example: dict[str, Tensor]) -> tuple[dict[int, Any], ...]:
    batch = torch.export.Dim("n")
    return tuple({0: batch} for _ in example)


def _check(
    module: Standalone, run: Callable[[dict[str, Tensor]], Mapping[str, Any]], same_draws: bool
) -> None:
    """Compare distributions at other batch sizes than the traced one."""
    for count in CHECKED_BATCHES:
        inputs = module.probe(count)
        with seeded(0):
            outputs = run(inputs)
        with seeded(0):
            wanted = module(**inputs)
        for name, tensor in wanted.items():
            ours, theirs = tensor.numpy(), np.asarray(outputs[name])
            if ours.shape != theirs.shape:
                raise ValueError(f"its {name} has shape {theirs.shape}, not {ours.shape}")
            if name == "action" and not same_draws:
                continue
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
        raise ExportError(
            f"{type(module.policy.network).__name__} cannot be exported to {target}: {reason}\n"
            "A network must use tensor operations that the format has, and must not branch on a "
            "tensor's values or on the batch size."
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
    value = value.observation if isinstance(value, Inputs) else value
    return value.shape[0] if isinstance(value, Tensor) else len(value)
