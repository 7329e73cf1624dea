"""The mean f = (X alpha) * exp(Z beta) * scale, and the chain rule from ln f to the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tariff_models.arrays import Floats, Mask, ratio, totals
from tariff_models.cells import Cells
from tariff_models.errors import AliasedError, ModelError, NotApplicableError, listed
from tariff_models.estimation.design import Columns, Design, columns, intercept
from tariff_models.estimation.linear import Covariance, Matrix, cholesky, dependent_columns, inverse, joined, sandwich
from tariff_models.terms import Term


@dataclass(frozen=True)
class Mean:
    """Coefficients (alpha, then beta), and the base and rate that they give each cell."""

    coefficients: Floats
    base: Floats
    rate: Floats


class Structure:
    """Which terms add up to the base, and which multiply it.

    A multiplier's level without claims has relativity 0, which no finite coefficient gives. Its cells are
    fitted exactly, so they are left out of `cells` and the other levels are estimated without them.
    `live` marks the cells that are left in, among `all_cells`. `x` and `z` are the designs of the base and of the
    multipliers. With no base terms, the intercept is a multiplier too, and the likelihood is concave for most
    families.
    """

    def __init__(self, cells: Cells, base: Sequence[Term], multipliers: Sequence[Term]) -> None:
        _check_terms(cells, base, multipliers)
        self.base, self.multipliers = tuple(base), tuple(multipliers)
        self.all_cells = cells
        self.claim_free = _claim_free_levels(cells, [term for term in multipliers if isinstance(term, str)])
        self.notes = [
            f"{listed(np.array(cells.factor(name).levels)[empty])} of {name!r} had no claims: "
            "relativity 0, without an interval."
            for name, empty in self.claim_free.items()
        ]
        self.live = np.ones(len(cells), dtype=bool)
        for name, empty in self.claim_free.items():
            self.live &= ~empty[cells.codes_of(name)]
        self.cells = cells = self._with_usable_bases(cells.where(self.live) if self.claim_free else cells)
        base_columns = [columns(cells, term) for term in base]
        multiplier_columns = [columns(cells, term) for term in multipliers]
        if base:
            base_columns.insert(0, intercept(cells))
        else:
            multiplier_columns.insert(0, intercept(cells))
        self.x = Design(base_columns)
        self.z = Design(multiplier_columns)
        self.width = self.x.width + self.z.width
        for design in (self.x, self.z):
            if design.width:
                _refuse_aliased(design.parts, dependent_columns(design.cross(design, np.ones(len(cells)))))

    @property
    def parts(self) -> tuple[Columns, ...]:
        """The terms' columns, in the order of the coefficients."""
        return self.x.parts + self.z.parts

    def at(self, coefficients: Floats) -> Mean:
        """Return each cell's base and rate at some coefficients."""
        alpha, beta = coefficients[: self.x.width], coefficients[self.x.width :]
        rate = np.exp(self.z.times(beta)) * self.cells.scale
        if not self.x.width:
            return Mean(coefficients, np.array(1.0), rate)
        base = self.x.times(alpha)
        return Mean(coefficients, base, rate * base)

    def start(self) -> Mean:
        """Return starting values: a flat base, and multipliers from one sweep of marginal totals."""
        cells = self.cells
        expected = cells.weight * cells.scale
        beta = np.zeros(self.z.width)
        for part, span in zip(self.z.parts, self.z.slices, strict=True):
            if isinstance(part.term, str):
                sums = totals(part.codes, expected, part.classes)
                relativity = ratio(cells.level_claims[part.term], sums, otherwise=1.0)
                factor = cells.factor(part.term)
                relativity /= relativity[factor.code(factor.base)]
                beta[span] = part.encoding.T @ np.log(relativity)
                expected *= relativity.take(part.codes)
        base_rate = cells.claims.sum() / expected.sum()
        coefficients = np.concatenate([np.zeros(self.x.width), beta])
        coefficients[0] = base_rate if self.x.width else np.log(base_rate)
        return self.at(coefficients)

    def gradient(self, mean: Mean, score: Floats) -> Floats:
        """Return the gradient of a sum over cells, from each cell's derivative in ln f."""
        in_base = self.x.transposed_times(score / mean.base) if self.x.width else np.empty(0)
        return np.concatenate([in_base, self.z.transposed_times(score)])

    def information(self, mean: Mean, weight: Floats, score: Floats | None = None) -> Matrix:
        """Return minus the Hessian, where `weight` is minus each cell's second derivative in ln f.

        Without `score` it is the weighted Gram matrix of d ln f / d coefficients.
        """
        zz = self.z.cross(self.z, weight)
        if not self.x.width:
            return zz
        xx = self.x.cross(self.x, (weight if score is None else weight + score) / mean.base**2)
        xz = self.x.cross(self.z, weight / mean.base)
        return joined([[xx, xz], [xz.T, zz]])

    def refuse_aliased_at(self, mean: Mean) -> None:
        """Refuse a base term and a multiplier that stand for each other, though each part alone has full rank."""
        if self.x.width and self.z.width:
            _refuse_aliased(self.parts, dependent_columns(self.information(mean, np.ones(len(self.cells)))))

    def _with_usable_bases(self, cells: Cells) -> Cells:
        """Replace each base level that has no cells left by the level with most weight, with a note."""
        factors = []
        for factor in cells.factors:
            weight = cells.level_weights[factor.name]
            if weight[factor.code(factor.base)] == 0:
                base = factor.levels[int(np.argmax(weight))]
                self.notes.append(
                    f"The base level of {factor.name!r} is {base!r}, since {factor.base!r} had no claims."
                )
                factor = replace(factor, base=base)
            factors.append(factor)
        return cells if tuple(factors) == cells.factors else replace(cells, factors=tuple(factors))


def multiplicative_structure(cells: Cells) -> Structure:
    return Structure(cells, base=[], multipliers=[f.name for f in cells.factors if f.fixed is None])


def poisson_covariance(structure: Structure, mean: Mean) -> Floats:
    """Return the coefficients' covariance for Poisson claims, which development may have multiplied."""
    cells = structure.cells
    bread = structure.information(mean, cells.weight * mean.rate)
    if cells.count_factor is None:
        return inverse(bread)
    return sandwich(bread, structure.information(mean, cells.weight * mean.rate * cells.count_factor))


def unformed_poisson_covariance(structure: Structure, mean: Mean) -> Covariance:
    """Return what intervals need of `poisson_covariance`; with a long factor, far sooner."""
    cells = structure.cells
    if cells.count_factor is None:
        factorised = cholesky(structure.information(mean, cells.weight * mean.rate))
        if factorised is not None:
            return Covariance(factorised.variances(), factorised.solve)
    return Covariance.of(poisson_covariance(structure, mean))


def _check_terms(cells: Cells, base: Sequence[Term], multipliers: Sequence[Term]) -> None:
    names = [str(term) for term in (*base, *multipliers)]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ModelError(f"{listed(twice)} stands twice in the model. Give each term once, in one part.")
    for term in (*base, *multipliers):
        if isinstance(term, str) and cells.factor(term).fixed is not None:
            raise ModelError(
                f"{term!r} has a fixed scale, which is applied by itself. Remove it from the model's terms."
            )
    require_claims(cells)


def require_claims(cells: Cells) -> None:
    if not cells.claims.sum() > 0:
        raise NotApplicableError(
            f"The claims of these cells sum to {cells.claims.sum():,.6g}, so no positive rate fits them. "
            "Check the claim columns and the years."
        )


def _claim_free_levels(cells: Cells, names: Sequence[str]) -> dict[str, Mask]:
    """Mark, for each factor that has any, the levels with weight but no claims. Refuse those with a net recovery."""
    claim_free = {}
    for name in names:
        claims = cells.level_claims[name]
        if (claims > 0).all():
            continue
        netted = (claims <= 0) & (cells.by_level(name, np.abs(cells.claims)) > 0)
        if netted.any():
            raise NotApplicableError(
                f"Recoveries cancel or exceed the claims of {listed(np.array(cells.factor(name).levels)[netted])} "
                f"of {name!r}, so no positive relativity fits. Group the level with another."
            )
        empty = (claims == 0) & (cells.level_weights[name] > 0)
        if empty.any():
            claim_free[name] = empty
    return claim_free


def _refuse_aliased(parts: Sequence[Columns], dependent: Mask) -> None:
    if not dependent.any():
        return
    part_of_column = np.repeat(np.arange(len(parts)), [part.width for part in parts])
    terms = [parts[i].term for i in np.unique(part_of_column[dependent]) if parts[i].term is not None]
    if len(terms) == 1:
        raise AliasedError(f"The term {listed(terms)} is the same in every cell. Remove it, or check its levels.")
    raise AliasedError(
        f"The cells cannot tell {listed(terms)} apart: one is nested in another, or the table falls into "
        "disconnected blocks. Remove one of them, give it a fixed scale, or group its levels."
    )
