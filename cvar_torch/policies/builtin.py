"""The built-in networks that serve every kind of action: an encoder, and the head that fits."""

from collections.abc import Sequence

from torch import nn

from cvar_torch.errors import InputError
from cvar_torch.policies.convolutions import Convolutions
from cvar_torch.policies.encoders import EncoderFactory, Flat
from cvar_torch.policies.gaussian import Gaussian
from cvar_torch.policies.mixed import Mixed
from cvar_torch.policies.mlp import MLP
from cvar_torch.policies.remembering import Remembering
from cvar_torch.policies.spec import Spec


def recurrent(
    spec: Spec,
    hidden: Sequence[int] = (64, 64),
    activation: str = "relu",
    std: float | None = None,
) -> nn.Module:
    """A perceptron that also sees a summary of the episode's observations and its own actions."""
    return _with_head(spec, Remembering, hidden, activation, std)


def cnn(
    spec: Spec,
    hidden: Sequence[int] = (64, 64),
    activation: str = "relu",
    std: float | None = None,
) -> nn.Module:
    """Convolutions over each picture, and a perceptron over those and the other parts."""
    return _with_head(spec, Convolutions, hidden, activation, std)


def encoder_of(network: nn.Module, spec: Spec) -> EncoderFactory:
    """The kind of encoder for a policy's critics: its network's `make_encoder`, or what suits."""
    usual = (
        Remembering if hasattr(network, "initial_state") else Convolutions if spec.pixels else Flat
    )
    return getattr(network, "make_encoder", usual)


def _with_head(
    spec: Spec, encoder: EncoderFactory, hidden: Sequence[int], activation: str, std: float | None
) -> nn.Module:
    spread = {} if std is None else {"std": std}
    if spec.mixed:
        return Mixed(spec, hidden, activation, encoder, **spread)
    if spec.continuous:
        return Gaussian(spec, hidden, activation, encoder=encoder, **spread)
    if spread:
        raise InputError(f"policy.std needs Box actions, not {spec.action_space}.")
    return MLP(spec, hidden, activation, encoder)
