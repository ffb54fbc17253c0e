"""A policy's typical and worst episodes, step by step: picked, written and filmed."""
