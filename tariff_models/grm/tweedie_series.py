"""The infinite sum over claim numbers in the Tweedie density."""

import numpy as np
from scipy.special import gammaln

from tariff_models.arrays import Floats

NEGLIGIBLE = 1e-14


def log_series(claims: Floats, shape: float) -> tuple[Floats, Floats, Floats]:
    """ln sum_j W_j, and the mean and variance of j under the weights W_j, for j = 1, 2, ...

    W_j = (claims^(1 + shape) shape^shape)^j / (j! Gamma(j shape)) peaks near j = claims. The sum runs outwards
    from there. A wide peak is smooth, so every n-th term times n gives the same sum to rounding, and the
    cost does not grow with the number of claims.
    """
    slope = (1 + shape) * np.log(claims) + shape * np.log(shape)
    peak = np.maximum(np.round(claims), 1)
    stride = np.maximum(np.floor(np.sqrt(claims / (1 + shape)) / 2), 1)
    # Most cells have few claims, and looking a small j up is several times faster than computing it.
    small = np.arange(float(np.clip(len(claims), 256, 4096)))
    table = gammaln(small + 1) + gammaln(small * shape)

    def log_term(j: Floats, slopes: Floats) -> Floats:
        divisor = table.take(j.astype(np.intp), mode="clip")
        if (large := j >= len(table)).any():
            divisor[large] = gammaln(j[large] + 1) + gammaln(j[large] * shape)
        return j * slopes - divisor

    top = log_term(peak, slope)
    total, first, second = np.ones(len(claims)), np.zeros(len(claims)), np.zeros(len(claims))
    for direction in (1, -1):
        active, steps = np.flatnonzero(peak + direction * stride >= 1), 1
        while len(active):
            # For few cells, a pass costs the same with many terms as with one.
            block = np.arange(steps, steps + np.clip(8000 // len(active), 1, 24))[:, None]
            offset = direction * block * stride[active]
            j = peak[active] + offset
            term = np.exp(log_term(np.maximum(j, 1), slope[active]) - top[active]) * (j >= 1)
            total[active] += term.sum(axis=0)
            first[active] += (term * offset).sum(axis=0)
            second[active] += (term * offset**2).sum(axis=0)
            steps, active = steps + len(block), active[term[-1] > NEGLIGIBLE]
            if steps > 400:  # Only rounding, at astronomically many claims, keeps a term alive so long.
                return (np.full(len(claims), np.nan),) * 3
    mean = first / total
    return top + np.log(total * stride), peak + mean, second / total - mean**2
