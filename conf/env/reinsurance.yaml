# @package _global_
# Choose the retention, with a limit on the CVaR of retained losses.
# With no risk.limit, the limit is worked out from the model or the training data.
env:
  _target_: cvar_torch.applications.reinsurance.Reinsurance
  path: null         # a file of claims; null for the built-in Pareto claims
  horizon: 12        # periods in an episode
  cover: total       # total: above a retention on each period's total; claim: on each claim
  cover_limit: null  # the most that the cover pays for one total or one claim; null for no limit
  fixed_retention: false  # true: the first period's retention holds for the whole episode
  loading: 0.5       # the premium is (1 + loading) times the expected ceded claims
  tail_index: 2.5    # of the built-in claims; smaller is heavier
  column: null       # the column of claims, or a list of columns to add up; needed only if there are several
  period: null       # row, day, week, month, quarter or year; null takes month, or row if undated
  block: 3           # consecutive periods of history in one bootstrap block
  holdout: 0.2       # the share of a dated file, at its end, that training never sees
  dependence: null   # on a file: rule, position, trend or all; free for no restraint; null cross-validates
  margin: false      # true, or a confidence like 0.9: train inside the limit by the history's own error
  discount: 1.0      # step t's costs count this to the power t times
  sheet: null        # a workbook's sheet or an archive's file, or all; needed if there are several
  header_row: null   # the line or row, from 1, on which the table's header begins; null finds it
  where: null        # the rows to keep, as in Name=ALDER or Name=ALDER,Type=LMP
  gaps: null         # skip or zero, for a run of periods with no claims that is too long to be chance
  missing: null      # marks of a missing value, or none; null takes -999 and the like
  date_column: null  # a column, a list such as [Date,Hour] or [Year,Month], or none; null finds it
  dayfirst: null     # true if 01/02/2024 is 1 February; needed only if the file does not show it
  encoding: null     # such as cp1251; needed only if it cannot be detected
  decimal: null      # point or comma; needed only if the file does not show it
