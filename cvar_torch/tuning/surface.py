"""A response surface: Gaussian process regression on means whose noise is shared in groups."""

from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from cvar_torch.arrays import Floats, Indices

LENGTHS, SHARED_NOISES, OWN_NOISES = (1.0, 5.0), (0.3, 5.0), (1e-3, 0.03, 1.0)
"""The kernel's settings, of which the likeliest are taken. Lengths are in the points' spread."""
GROUP_VARIANCE = 1e3


class Surface:
    """Predicts differences between points. Each group has a level of its own, which tells nothing.

    A group met the same episodes, so most of its noise is a smooth function of the point.
    """

    def __init__(self, points: Floats, values: Floats, group: Indices, counts: Floats) -> None:
        """Each value is a mean over its `counts` of episodes."""
        covariance = np.atleast_2d(np.cov(points.T, bias=True))
        covariance += (1e-3 * covariance.trace() + 1e-12) * np.eye(len(covariance))
        self.whitening = np.linalg.cholesky(np.linalg.inv(covariance)) / np.sqrt(len(covariance))
        self.points, same = points, group[:, None] == group
        values = values - same @ values / same.sum(1)
        noise, best = counts.mean() / counts, np.inf
        kernels = {length: self._kernel(points, points, length) for length in LENGTHS}
        for length, shared, own in product(LENGTHS, SHARED_NOISES, OWN_NOISES):
            kernel = kernels[length] * (1 + shared * same * noise)
            factor = cho_factor(kernel + GROUP_VARIANCE * same + np.diag(own * noise))
            weights = cho_solve(factor, values)
            variance = max(values @ weights / len(values), 1e-300)
            surprise = len(values) * np.log(variance) / 2 + np.log(np.diag(factor[0])).sum()
            if surprise < best:
                best, self.fit = surprise, (length, factor, weights, variance)

    def against(self, points: Floats, others: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """The value at each point less a weighted mean at `others`, and its standard error."""
        length, factor, weights, variance = self.fit
        cross = self._kernel(points, self.points, length)
        cross -= shares @ self._kernel(others, self.points, length)
        prior = 1 - 2 * self._kernel(points, others, length) @ shares
        prior += shares @ self._kernel(others, others, length) @ shares
        left = prior - (cross * cho_solve(factor, cross.T).T).sum(1)
        return cross @ weights, np.sqrt(variance * left.clip(0))

    def _kernel(self, one: Floats, other: Floats, length: float) -> Floats:
        """Matern's of order 3/2."""
        distance = 3**0.5 / length * cdist(one @ self.whitening, other @ self.whitening)
        kernel: Floats = (1 + distance) * np.exp(-distance)
        return kernel
