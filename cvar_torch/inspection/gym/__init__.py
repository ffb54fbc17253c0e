"""The checks on Gymnasium environments, their wrappers and their vectors. No PyTorch needed."""
