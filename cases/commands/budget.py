"""From the results of a case's reruns to a best estimate and its errors."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

SOURCES = ("noise", "step", "mesh")
_CONFIDENCE = 0.95
_REST = 1 / 3  # of the change on halving: what further halvings add, at second order
_DOUBT = 0.75  # of that change. Second order is right within this if the true order is 0.95 or more.


class Estimate(NamedTuple):
    """`error` is a 95% bound on the whole error of `value`, and the others are its parts."""

    value: float
    noise: float
    step: float
    mesh: float
    error: float

    @property
    def largest(self) -> str:
        return max(SOURCES, key=lambda source: getattr(self, source))


def estimate(results: Mapping[str, Sequence[float]], size_ratio: float = 1.0) -> Estimate:
    """Combine the values of one quantity, by the group of runs that gave them.

    The groups are "seed", the case as it is; "size", with ensembles `size_ratio` times as large; "step",
    with halved steps; and "mesh", with halved cells as well. Only "seed" and "step" must be there.
    """
    means = {group: float(np.mean(values)) for group, values in results.items()}
    sizes = {group: size_ratio if group == "size" else 1.0 for group in results}
    # The variance of one run goes as 1 / size, so all groups help to measure it.
    freedom = sum(len(values) - 1 for values in results.values())
    squares = sum(sizes[group] * len(values) * np.var(values) for group, values in results.items())
    deviation = math.sqrt(squares / freedom) if freedom else 0.0
    spread = deviation * float(stats.t.ppf((1 + _CONFIDENCE) / 2, freedom)) if freedom else 0.0

    def scatter(weights: Mapping[str, float]) -> float:
        """Of a weighted sum of the groups' means, in units of that of one run."""
        return math.sqrt(sum(w**2 / (sizes[group] * len(results[group])) for group, w in weights.items()))

    weights = dict.fromkeys(results, 0.0) | {"seed": 1.0}

    def correct(finer: str, coarser: str, factor: float) -> float:
        """Add `factor` times the change between two groups, as far as it stands out of their noise."""
        if finer not in results or not (change := means[finer] - means[coarser]):
            return 0.0
        blur = deviation * scatter({finer: 1, coarser: 1})
        trust = max(0.0, 1 - (blur / change) ** 2)
        weights[finer] += trust * factor
        weights[coarser] -= trust * factor
        return abs(change) * (trust * _DOUBT + (1 - trust))

    # The bias of an ensemble goes as 1 / size, so two sizes give the limit.
    if "size" in results:
        share = size_ratio / (size_ratio - 1)
        weights |= {"seed": 1 - share, "size": share}
    step, mesh = correct("step", "seed", 1 + _REST), correct("mesh", "step", 1 + _REST)
    value, noise = sum(weights[group] * means[group] for group in results), spread * scatter(weights)
    return Estimate(value, noise, step, mesh, math.hypot(noise, step + mesh))
