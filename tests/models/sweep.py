"""Fit every family to random sparse portfolios, and challenge each fit that is called converged.

    python -m tests.models.sweep 500

The challenge is a general-purpose optimiser, started at our answer, on a dense design built here.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from tariff_models import Cells, ModelError
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.structure import Structure
from tariff_models.grm.joint_families import JointFamily
from tariff_models.grm.likelihood import FAMILY_NAMES, Distribution, maximum_likelihood
from tariff_models.grm.model import fit_from_maximum
from tests.models.portfolios import portfolio

DISTRIBUTIONS = [*map(Distribution, FAMILY_NAMES), Distribution("lognormal", "estimate")]


def sparse_portfolio(seed):
    random = np.random.default_rng(seed)
    sizes = {name: int(random.integers(2, 7)) for name in "abcd"[: random.integers(2, 5)]}
    frame = portfolio(seed, exposure=10 ** random.uniform(0.5, 2.5), **sizes)
    frame["claim_count"] = random.poisson(frame["exposure"] * frame["truth"] * random.gamma(3, 1 / 3, len(frame)))
    frame["claim_amount"] = frame["claim_count"] * random.lognormal(7, 1.5 / np.sqrt(frame["claim_count"] + 1))
    base = [name for name in sizes if random.random() < 0.5]
    return frame.sample(frac=random.uniform(0.5, 1), random_state=seed), list(sizes), base


def can_be_improved(maximum):
    structure, family = maximum.structure, maximum.family
    cells, solution = structure.cells, maximum.solution
    objective = family if isinstance(family, JointFamily) else QuasiLikelihood(family.power)
    levels = cells.levels_frame().assign(all="cells")
    x, z = (
        pd.get_dummies(levels[["all", *part]], dtype=float).to_numpy()
        for part in (structure.base, structure.multipliers)
    )
    base, rate = solution.mean.base, solution.mean.rate
    unit = 1.0 if isinstance(family, JointFamily) else cells.weight @ rate ** (2 - family.power) / len(cells)

    def loss(move):
        alpha, beta, extra = np.split(move, [x.shape[1], x.shape[1] + z.shape[1]])
        f = rate * (1 + x @ alpha * base.min() / base) * np.exp(z @ beta)
        value = -objective.terms(cells.observed, cells.weight, f, solution.extra + extra).sum() / unit
        return value if f.min() > 0 and np.isfinite(value) else 1e100

    size = x.shape[1] + z.shape[1] + len(solution.extra)
    with np.errstate(all="ignore"):
        # A small push off the answer also exposes a saddle.
        push = np.random.default_rng(0).normal(0, 1e-3, size)
        best = minimize(loss, push, method="L-BFGS-B", bounds=[(-0.02, 0.02)] * size, options={"maxiter": 30})
    return best.fun < loss(np.zeros(size)) - 1e-6 or rate.min() < 1e-8 * rate.mean()


def sweep(seeds):
    outcomes = Counter()
    for seed in seeds:
        frame, names, base = sparse_portfolio(seed)
        for distribution in DISTRIBUTIONS:
            family = distribution.family()
            target = "frequency" if family.for_counts else "pure_premium" if family.takes_zeros else "severity"
            try:
                structure = Structure(Cells.from_frame(frame, names, target), base, [n for n in names if n not in base])
                maximum = maximum_likelihood(structure, distribution)
            except ModelError:
                outcomes["refused"] += 1
                continue
            fit = fit_from_maximum(maximum, "information", likelihood_ratios=False)
            outcomes["falsely converged" if fit.converged and can_be_improved(maximum) else fit.status] += 1
    return outcomes


if __name__ == "__main__":
    print(dict(sweep(range(int(sys.argv[1])))))
