"""Train policies with the least expected cost under a limit on the CVaR of a second cost."""
