# A file with the columns state, action, next_state, probability, cost and risk_cost.
# Any further column of numbers is a risk cost that a limit may name.
_target_: cvar_torch.cli.tables.from_file
path: null  # The file.
start: null  # The first state; by default that of the first row.
max_steps: 10000  # An episode is stopped here, and counted as capped.
horizon: null  # Episodes end after this many steps.
discount: 1.0  # The costs of step t count discount ** t times.
encoding: null  # Such as cp1251; needed only if it cannot be detected.
decimal: null  # point or comma; needed only if the file does not show it.
sheet: null  # A workbook's sheet or an archive's file; needed only if there are several.
