"""What the Python calls show and save: progress, verdicts, and a run's folder."""
