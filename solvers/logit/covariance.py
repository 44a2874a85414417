"""How the use of links varies together among each pair's drivers."""

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled


@compiled
def link_covariance(
    first_path: np.ndarray,
    first_link: np.ndarray,
    links: np.ndarray,
    share: np.ndarray,
    by_covariance: np.ndarray,
    by_means: np.ndarray,
    size: int,
) -> np.ndarray:
    """The weighted sum over the pairs of the covariance, and of the product of the means, of the first `size` links."""
    total, mean, used = np.zeros((size, size)), np.zeros(size), np.empty(size, dtype=np.int64)
    for pair in range(len(first_path) - 1):
        count = 0
        for path in range(first_path[pair], first_path[pair + 1]):
            own, weight = links[first_link[path] : first_link[path + 1]], by_covariance[pair] * share[path]
            for a in own:
                if a < size and share[path] > 0:
                    if mean[a] == 0:
                        used[count], count = a, count + 1
                    mean[a] += share[path]
                    for b in own:
                        if b < size:
                            total[a, b] += weight
        for a in used[:count]:
            for b in used[:count]:
                total[a, b] += (by_means[pair] - by_covariance[pair]) * mean[a] * mean[b]
        for a in used[:count]:
            mean[a] = 0.0
    return total
