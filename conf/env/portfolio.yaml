# @package _global_
# Rebalance among assets and cash, with a limit on the CVaR of the loss.
# With no risk.limit, the limit is worked out from the model or the training data.
env:
  _target_: cvar_torch.applications.portfolio.Portfolio
  path: null         # a file of prices or returns, one column an asset; null for the built-in market
  horizon: 12        # steps in an episode
  wealth: 100.0      # starting wealth; at 100, costs and the limit read as percent
  fee: 0.001         # the cost of a trade, as a share of its size
  cash_rate: 0.0     # the return on cash in one step
  max_weight: null   # the most in any asset, such as 0.25; or by name, as in {gold:0.1,others:0.3}
  column: null       # a column or a list; null takes all, or the closes of a file of quotes
  unit: null         # price, percent or fraction; needed only if the file does not show it
  period: null       # rows in a step; null takes a month's, given two years of dates, or else 1
  block: 3           # consecutive steps of history in one bootstrap block
  holdout: 0.2       # the share of a dated file, at its end, that training never sees
  dependence: null   # on a file: rule, position, trend, returns or all; free for no restraint; null cross-validates
  margin: false      # true, or a confidence like 0.9: train inside the limit by the history's own error
  discount: 1.0      # step t's costs count this to the power t times
  sheet: null        # a workbook's sheet or an archive's file, or all; needed if there are several
  header_row: null   # the line or row, from 1, on which the table's header begins; null finds it
  where: null        # the rows to keep, as in Name=ALDER or Name=ALDER,Type=LMP
  name_column: null  # the column of assets' names in a long layout; null finds it
  repeats: null      # mean, first or last, for rows that share a time and differ in value alone
  missing: null      # marks of a missing value, or none; null takes -999 and the like
  date_column: null  # a column, a list such as [Date,Hour] or [Year,Month], or none; null finds it
  dayfirst: null     # true if 01/02/2024 is 1 February; needed only if the file does not show it
  encoding: null     # such as cp1251; needed only if it cannot be detected
  decimal: null      # point or comma; needed only if the file does not show it
