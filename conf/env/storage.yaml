# @package _global_
# Trade hourly power with a battery, with a limit on the CVaR of the loss.
# With no risk.limit, the limit is worked out from the model or the training data.
env:
  _target_: cvar_torch.applications.storage.Storage
  path: null         # a file of prices per MWh, hourly or finer; null for the built-in prices
  horizon: 24        # hours in an episode
  capacity: 4.0      # MWh
  power: 1.0         # MW, into or out of the cells
  efficiency: 0.9    # the share of energy that survives a round trip
  wear: 0.0          # the cost of each MWh discharged
  column: null       # the column of prices; needed only if there are several
  holdout: 0.2       # the share of a dated file, at its end, that training never sees
  dependence: null   # on a file: rule, linear or all; free for no restraint; null cross-validates
  margin: false      # true, or a confidence like 0.9: train inside the limit by the history's own error
  discount: 1.0      # step t's costs count this to the power t times
  sheet: null        # a workbook's sheet or an archive's file, or all; needed if there are several
  header_row: null   # the line or row, from 1, on which the table's header begins; null finds it
  where: null        # the rows to keep, as in Name=ALDER or Name=ALDER,Type=LMP
  stamps: null       # start or end: which end of its interval a time is; null tells from the file
  repeats: null      # mean, first or last, for rows that share a time and differ in value alone
  missing: null      # marks of a missing value, or none; null takes -999 and the like
  date_column: null  # a column, a list such as [Date,Hour] or [Year,Month], or none; null finds it
  dayfirst: null     # true if 01/02/2024 is 1 February; needed only if the file does not show it
  encoding: null     # such as cp1251; needed only if it cannot be detected
  decimal: null      # point or comma; needed only if the file does not show it
