# Adam, with the algorithm's own betas. Every optimiser's learning rate is gamma.
_target_: null
