"""One policy or rule under several settings of its environment."""
