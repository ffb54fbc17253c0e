"""A policy as another process would load it."""

from contextlib import suppress
from pathlib import Path

from cvar_torch.envs.generators import seeded_globals
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.policies.undeclared_state import answer_differently, jittered
from cvar_torch.storage import archive
from cvar_torch.storage.policy_file import build_policy, describe_policy

UNSAVED = (
    "Keep each of its tensors in a parameter or a buffer, as in self.register_buffer(name, "
    "tensor), and pass its other settings to its constructor."
)
OTHER_PROCESS = 0x5AFE
"""Seeds what a network's constructor draws when it is loaded."""


def reloaded(policy: Policy) -> Policy:
    """From its saved bytes. One that cannot be saved and loaded can only be run as it is."""
    if type(policy) is Policy:
        with suppress(Exception), seeded_globals(OTHER_PROCESS):
            record = archive.unpack(
                "policy", archive.pack("policy", describe_policy(policy)), Path()
            )
            network = policy.factory if record["network"] is None else None
            return build_policy(record, network).to(policy.device)
    return policy


def loads_differently(policy: Policy, untrained: bool = False) -> str | None:
    """A sentence if a user's network is another once it is loaded, judged at random points."""
    kind = type(policy.network)
    if kind.__module__.startswith("cvar_torch."):
        return None
    with suppress(Exception), seeded_globals(0):  # Sampling says why a network does not run.
        ours = jittered(policy) if untrained else policy
        if answer_differently(ours, reloaded(ours)):
            return f"The network {kind.__name__} acts otherwise once it is saved and loaded."
    return None


def refuse_unsaved(policy: Policy) -> None:
    """Refuse a new network that rests on something which is not saved with it."""
    if (cause := loads_differently(policy, untrained=True)) is not None:
        raise InputError(f"{cause} {UNSAVED}")
