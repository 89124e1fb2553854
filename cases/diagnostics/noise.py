"""How much of a series is Monte Carlo noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...common.state import Array

_ORDER = 4  # of the differences: a smooth signal leaves next to nothing in them
_MEDIAN_SIZE = 0.6745  # of a standard normal number
_DETRENDED = 1.5  # a straight line takes about a third out of the scatter of a few correlation times


def noise_level(times: Array, values: Array, memory: float) -> Array:
    """The standard deviation of the noise in each column of `values`, or 0 if there are too few rows.

    The noise is taken to be correlated over the time `memory`. Where it forgets faster, that would give
    too much, so the scatter around a straight line limits it.
    """
    if len(times) < _ORDER + 2:
        return np.zeros(values.shape[1])
    windows = sliding_window_view(times, _ORDER + 1)
    lags = windows[:, :, None] - windows[:, None]
    weights = 1 / (lags / np.ptp(windows, axis=1)[:, None, None] + np.eye(_ORDER + 1)).prod(axis=2)
    # The weights sum to zero, so the covariance may be lowered by 1, which avoids cancellation.
    covariance = np.expm1(-np.abs(lags) / memory) if memory else np.eye(_ORDER + 1)
    gains = np.sqrt(((covariance @ weights[..., None])[..., 0] * weights).sum(axis=1))
    values = values - values.mean(axis=0)
    differences = np.einsum("wi,wci->wc", weights, sliding_window_view(values, _ORDER + 1, axis=0))
    level = np.median(np.abs(differences) / gains[:, None], axis=0) / _MEDIAN_SIZE
    centred = times - times.mean()
    scatter = (values - np.outer(centred, centred @ values) / (centred @ centred)).std(axis=0)
    return np.minimum(level, _DETRENDED * scatter)


def averaging_gain(span: float, memory: float) -> float:
    """The share of the noise that an average over the time `span` keeps."""
    return float(np.sqrt(2 * memory / (2 * memory + span))) if memory else 1.0
