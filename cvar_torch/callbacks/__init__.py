"""Models that own their loop and call the policy, such as SimPy's. Workers import no PyTorch."""
