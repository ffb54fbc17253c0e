# Minimise E[G] alone.
kind: none
alpha: 0.95  # The confidence level: 0.95 means the worst 5%.
limit: null  # Only for the verdict: training ignores it.
total: sum  # C is the sum of an episode's risk costs, their peak or their deepest drawdown.
cap: null  # A value that C never exceeds, which makes the bound hold at every sample size.
