"""The command line: from Hydra's config to the library, and from its results to the user."""
