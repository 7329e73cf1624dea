"""The infinite sum over claim numbers in the Tweedie density."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from tariff_models.arrays import Floats

NEGLIGIBLE = 1e-14


class Series(NamedTuple):
    log_sum: Floats
    mean: Floats
    variance: Floats


def log_series(claims: Floats, shape: float) -> Series:
    """Return ln sum_j W_j, and the mean and variance of j under the weights W_j, for j = 1, 2, ...

    W_j = (claims^(1 + shape) shape^shape)^j / (j! Gamma(j shape)) peaks near j = claims. The sum runs outwards
    from there. A wide peak is smooth, so every n-th term times n gives the same sum to rounding, and the
    cost does not grow with the number of claims.
    """
    slope = (1 + shape) * np.log(claims) + shape * np.log(shape)
    peak = np.maximum(np.round(claims), 1)
    stride = np.maximum(np.floor(np.sqrt(claims / (1 + shape)) / 2), 1)
    # Most cells have few claims, and looking a small j up is several times faster than computing it.
    small_j = np.arange(float(np.clip(len(claims) // 4, 256, 4096)))
    log_divisors = gammaln(small_j + 1) + gammaln(small_j * shape)  # Infinite at 0, so a j below 1 has no term.

    def log_term(j: Floats, slopes: Floats) -> Floats:
        log_divisor = log_divisors.take(j.astype(np.intp), mode="clip")
        if (large := j >= len(log_divisors)).any():
            log_divisor[large] = gammaln(j[large] + 1) + gammaln(j[large] * shape)
        return j * slopes - log_divisor

    log_peak_term = log_term(peak, slope)
    # Terms are measured relative to the peak's, and moments in strides about the peak.
    moments = np.zeros((3, len(claims)))
    moments[0] = 1
    for direction in (1, -1):
        active = np.flatnonzero(peak + direction * stride >= 1)  # The cells whose terms still count.
        next_step = 1
        while len(active):
            # For few cells, a pass costs the same with many terms as with one.
            steps = direction * np.arange(next_step, next_step + min(max(16_000 // len(active), 4), 24), dtype=float)
            j = peak[active] + steps[:, None] * stride[active]
            term = np.exp(log_term(j, slope[active]) - log_peak_term[active])
            for moment, addition in zip(moments, np.vander(steps, 3, increasing=True).T @ term, strict=True):
                moment[active] += addition
            next_step += len(steps)
            active = active[term[-1] > NEGLIGIBLE]
            if next_step > 400:  # Only rounding, at astronomically many claims, keeps a term alive so long.
                unknown = np.full(len(claims), np.nan)
                return Series(unknown, unknown, unknown)
    total, mean, mean_square = moments[0], moments[1] / moments[0], moments[2] / moments[0]
    return Series(
        log_sum=log_peak_term + np.log(total * stride),
        mean=peak + stride * mean,
        variance=stride**2 * (mean_square - mean**2),
    )
