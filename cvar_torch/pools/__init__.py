"""Running copies of a Gymnasium environment side by side. No PyTorch needed."""
