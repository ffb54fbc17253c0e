# @package _global_
# How many European puts to sell. Both costs are the loss at maturity.
env:
  _target_: cvar_torch.applications.short_put.ShortPut
  strike: 110.0  # The puts' strike.
  spot: 100.0  # The stock's price today.
  volatility: 0.2  # A year's.
  rate: 0.05  # The risk-free rate.
  years: 1.0  # The time to maturity.
  drift: 0.1  # The stock's expected return. Selling pays only if it is above the rate.
  positions: [0.0, 0.25, 0.5, 0.75, 1.0]  # The numbers of puts to choose from.
risk:
  alpha: 0.99
  limit: 20
