# A CSV file with the columns state, action, next_state, probability, cost and risk_cost.
_target_: cvar_torch.cli.tables.from_file
path: null  # The file.
start: null  # The first state; by default that of the first row.
max_steps: 10000  # An episode is stopped here, and counted as capped.
encoding: null  # Such as cp1251; needed only if it cannot be detected.
decimal: null  # point or comma; needed only if the file does not show it.
