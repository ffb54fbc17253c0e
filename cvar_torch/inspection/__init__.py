"""Checks that an environment's episodes are independent draws, judged by its behaviour."""
