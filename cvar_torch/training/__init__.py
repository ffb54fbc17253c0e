"""A run, stage by stage: `preparation`, one of the `courses`, `selection`, then `judging`."""
