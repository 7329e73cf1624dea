"""From the likeliest variances to steady ones, which slightly different claims would hardly change.

The likeliest give all of a table's variance to one of two like shapes, and believe any sign of an effect. So like
shapes are blended, and a table is held down to the share that its evidence earns.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.estimation.design import spans
from tariff_models.graduation.effects import Effect, Key, Limits
from tariff_models.graduation.evidence import Contribution, share_earned
from tariff_models.graduation.joint import JointFit
from tariff_models.graduation.shapes import MISSING_SHAPE, SPIKES

# One age seldom differs from both of its neighbours, so the claims must show that clearly.
LEAST_EVIDENCE_OF_SPIKES = 4.5
# Of the Dirichlet prior on the shapes' shares. At 1, the most probable share is about its mean under a flat prior.
PRIOR_WEIGHT = 1.0


def steady_variances(joint: JointFit, least_evidence: Mapping[Key, float]) -> None:
    """Limit the variances of a fit that has found the likeliest. Its tables fade in from their `least_evidence`."""
    blends = dict(_blends(joint))
    _fade_spikes(joint)
    _fade_tables(joint, least_evidence)
    for effect in joint.effects:
        blend = blends.get(effect, {})
        total = sum(map(effect.variance_of, blend))
        for name, share in blend.items():
            least, most = effect.limits.get(name, Limits())
            most = total * share if joint.shares[effect.key] < 1 else most
            effect.limit(name, Limits(float(np.clip(total * share, least, most)), most))


def _fade_spikes(joint: JointFit) -> None:
    spiked = [number for number, effect in enumerate(joint.effects) if effect.variance_of(SPIKES)]
    added = dict(zip(spiked, joint.posterior.contributions_of_shape(SPIKES, spiked), strict=True)) if spiked else {}
    for number, effect in enumerate(joint.effects):
        spikes = added.get(number, Contribution())
        if (share := share_earned(spikes.evidence, LEAST_EVIDENCE_OF_SPIKES)) < 1:
            effect.limit(SPIKES, Limits(most=spikes.variance_scale(share) * effect.variance_of(SPIKES)))
    if spiked:
        joint.renew_posterior()


def _fade_tables(joint: JointFit, least_evidence: Mapping[Key, float]) -> None:
    """The weakest goes first: of two factors that say the same, the other then has the evidence of both."""
    added = joint.contributions()
    while waiting := [key for key in added if key not in joint.shares]:
        key = min(waiting, key=lambda key: added[key].evidence - least_evidence[key])
        joint.shares[key] = share = share_earned(added[key].evidence, least_evidence[key])
        if share == 1:
            continue
        if share == 0:
            joint.remove({key: added[key].evidence})
        else:
            for table in joint.tables:
                if table.key == key:
                    table.hold_down(added[key].variance_scale(share))
            joint.renew_posterior()
        added = joint.contributions()


def _blends(joint: JointFit) -> Iterator[tuple[Effect, dict[str, float]]]:
    """Give the effects that have like shapes, with each one's most probable variance as a share of today's total."""
    slope, fisher = joint.posterior.variance_derivatives()
    for effect, span in zip(joint.effects, spans(len(e.shapes) for e in joint.effects), strict=True):
        places = {name: span.start + i for i, name in enumerate(effect.shapes) if name not in (SPIKES, MISSING_SHAPE)}
        likeliest = np.array([effect.variance_of(name) for name in places])
        if len(places) > 1 and (total := likeliest.sum()):
            own = list(places.values())
            shares = _most_probable(likeliest / total, slope[own] * total, fisher[np.ix_(own, own)] * total**2)
            yield effect, dict(zip(places, shares.tolist(), strict=True))


def _most_probable(likeliest: Floats, slope: Floats, fisher: Floats) -> Floats:
    """Return the most probable variances, where the evidence is quadratic about the `likeliest`, which sum to 1."""
    from scipy.optimize import minimize  # Slow to import, and needed only here.

    def loss(logs: Floats) -> tuple[float, Floats]:
        variances = np.exp(logs)
        step, shares = variances - likeliest, variances / variances.sum()
        growth = np.log(variances.sum())  # The quadratic holds only near the same total.
        value = step @ fisher @ step / 2 - slope @ step - PRIOR_WEIGHT * np.log(shares).sum() + growth**2 / 2
        gradient = variances * (fisher @ step - slope) - PRIOR_WEIGHT * (1 - len(shares) * shares) + growth * shares
        return float(value), gradient

    start = likeliest + 0.1 / np.sqrt(1 + np.abs(fisher.diagonal()))
    return np.asarray(np.exp(minimize(loss, np.log(start), jac=True, bounds=[(-25, 3)] * len(start), tol=1e-13).x))
