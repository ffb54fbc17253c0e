"""Policies: a network of any architecture, wrapped with what it needs to act."""

from cvar_torch.policies.builtin import cnn, recurrent
from cvar_torch.policies.convolutions import Convolutions
from cvar_torch.policies.encoders import Encoder
from cvar_torch.policies.gaussian import Gaussian
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.mixed import Mixed
from cvar_torch.policies.mlp import MLP
from cvar_torch.policies.planned import Planned
from cvar_torch.policies.policy import NetworkFactory, Policy
from cvar_torch.policies.softmax import Softmax
from cvar_torch.policies.spec import Levels, Spec

__all__ = [
    "MLP",
    "Convolutions",
    "Encoder",
    "Gaussian",
    "Inputs",
    "Levels",
    "Mixed",
    "NetworkFactory",
    "Planned",
    "Policy",
    "Softmax",
    "Spec",
    "cnn",
    "recurrent",
]
