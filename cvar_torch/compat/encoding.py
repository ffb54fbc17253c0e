"""What `sampling.encoding` held. There is now one way to encode, which is the policy's own."""

from typing import Any


class Encoder:
    """`Policy.inputs`."""

    def __init__(self, policy: Any) -> None:
        self.policy, self.inputs = policy, policy.inputs
