"""Reading users' files: tables, policies and dated series. Nothing here imports PyTorch."""
