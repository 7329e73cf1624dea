"""The rules that tie a review's sections together."""

from collections.abc import Iterable

from tariff_models.errors import suggestion
from tariff_models.targets import MEASURES
from tariff_pipeline.review.adjustments import CLAIM_MEASURES
from tariff_pipeline.review.analysis import ModelSpec, factors_in
from tariff_pipeline.review.perils import COLUMN_KEYS
from tariff_pipeline.review.projection_checks import check_projection, check_time
from tariff_pipeline.review.schema import Review
from tariff_pipeline.review.section import KeyProblem

MOST_FACTORS = 100
# No factor may have one of these names, since factors are columns of the same tables.
OUTPUT_COLUMNS = (
    "year",
    "fold",
    "rows",
    "exposure",
    "claim_count",
    "claim_amount",
    "premium",
    "weight",
    "observed",
    "fitted",
    "rate",
    "kind",
    "value",
    "variance_bound",
    "exact_variance",
    "claims_needed",
    "precise",
)


def check_review(review: Review) -> None:
    """Raise KeyProblem at the first key that does not fit the rest of the review."""
    _check_names(review)
    check_time(review)
    if review.perils:
        _check_perils(review)
        return
    _check_data(review)
    _check_measures(review)
    check_projection(review)
    _check_nesting(review)
    _check_known(review.adequacy.factors or [], review.model_factors, "factor", "adequacy", "factors")
    for name, model in review.models.items():
        _check_model(review, name, model)
    for name, subdivision in review.subdivisions.items():
        _check_known(subdivision.factors, review.factors, "factor", "subdivisions", name, "factors")
        for number, candidate in enumerate(subdivision.candidates):
            _check_known(candidate, subdivision.factors, "factor", "subdivisions", name, "candidates", number)
    _check_known([review.published_model], [*review.models, "best"], "model", "publish", "model")
    if review.published_model == "best" and review.target not in map(review.target_of, review.models):
        raise KeyProblem(f"`best` chooses among the models of {review.target}, and there is none.", "publish", "model")
    _check_controls(review)
    _check_selection(review)


def _check_controls(review: Review) -> None:
    _check_known(review.controls, [*review.factors, "year"], "factor", "controls")
    if "year" in review.controls and not review.policies.has_years:
        raise KeyProblem("The policies have no years. Give `policies.year`, or dates.", "controls", "year")
    if not set(review.factors) - set(review.controls):
        raise KeyProblem("Every factor is a control. Leave at least one in the tariff.", "controls")


def _check_perils(review: Review) -> None:
    peril_of_column: dict[str, str] = {}
    for name, peril in review.perils.items():
        if name.lower() == "note":
            raise KeyProblem("`rate_note` is a column of `tariff rate`. Rename this peril.", "perils", name)
        if peril.where and not review.claims:
            problem = "This picks rows of a claims table, and there is none. Give `claim_count` and `claim_amount`."
            raise KeyProblem(problem, "perils", name, "where")
        if not (review.claims or peril.claim_count or peril.claim_amount):
            raise KeyProblem("Give this peril's `claim_count` and `claim_amount`, or add `claims`.", "perils", name)
        if review.policies.is_dated_ledger and not peril.premium:
            raise KeyProblem(
                "A dated row takes back its days if its premium is negative. Give `premium`.", "perils", name
            )
        for key in COLUMN_KEYS:
            column = getattr(peril, key)
            if not column:
                continue
            if review.claims and key != "premium":
                raise KeyProblem(
                    "With a claims table, `where` picks a peril's claims. Remove this.", "perils", name, key
                )
            first = peril_of_column.setdefault(column.lower(), name)
            if first != name:
                problem = f"The peril {first!r} has this column too, so it would count twice. Give each its own."
                raise KeyProblem(problem, "perils", name, key)
        _check_peril_alone(review, name)
    _check_amounts(review)


def _check_peril_alone(review: Review, name: str) -> None:
    peril_review = review.of_peril(name)
    try:
        check_review(peril_review)
    except KeyProblem as problem:
        raise KeyProblem(f"For the peril {name!r}: {problem}", *peril_review.keys_in_file(problem.keys)) from None
    target = peril_review.published_target
    if target not in ("pure_premium", "frequency") or target != review.published_target:
        raise KeyProblem(
            f"The peril {name!r} would publish a {target}, which does not add up with the others. "
            "Publish the pure premium of every peril, or the frequency of every peril.",
            *peril_review.keys_in_file(("publish", "model")),
        )


def _check_names(review: Review) -> None:
    if len(review.factors) > MOST_FACTORS:
        raise KeyProblem(
            f"There are {len(review.factors)} factors, and at most {MOST_FACTORS} are allowed. Keep the strongest.",
            "factors",
        )
    for name in review.factors:
        if name.lower() in OUTPUT_COLUMNS or not name.strip():
            hint = ", or fit the year with `controls: {year: latest}`" if name.lower() == "year" else ""
            raise KeyProblem(
                f"The output has a column of this name. Rename the factor, as in "
                f"`{name}_level: {{column: {name}}}`{hint}.",
                "factors",
                name,
            )
    for key in ("factors", "models", "subdivisions", "perils"):
        folded = [name.lower() for name in getattr(review, key)]
        for name in getattr(review, key):
            if folded.count(name.lower()) > 1:
                raise KeyProblem("Two names differ only in case. Rename one.", key, name)
    if "best" in review.models:
        raise KeyProblem("`best` means the best of the models. Give this one another name.", "models", "best")


def _check_nesting(review: Review) -> None:
    for name, spec in review.factors.items():
        chain = [name]  # From this factor to ever wider ones.
        while spec.within:
            _check_known([spec.within], review.factors, "factor", "factors", chain[-1], "within")
            if spec.within in chain:
                raise KeyProblem("A factor cannot be within itself. Name the wider one.", "factors", name, "within")
            chain.append(spec.within)
            spec = review.factors[spec.within]


def _key_of_measure(review: Review, measure: str) -> str:
    """Name the key that would give a measure."""
    if review.claims and measure == "claim_amount":
        return "claims.amount"
    if review.peril and not review.claims and measure != "exposure":
        return f"perils.{review.peril}.{measure}"
    return f"policies.{measure}"


def _check_data(review: Review) -> None:
    policies, claims = review.policies, review.claims
    for measure in review.accounts.totals if review.accounts else ():
        if measure not in review.measures:
            raise KeyProblem(f"The review reads no {measure}. Name its column, or remove this.", "accounts", measure)
    if claims and policies.year_basis == "underwriting" and not claims.year:
        raise KeyProblem("A claim joins its policy by the underwriting year. Give that as `year`.", "claims")
    scopes = [review.of_peril(name) for name in review.perils] or [review]
    if policies.months_late and (review.has_triangle or any(scope.estimates_development for scope in scopes)):
        problem = (
            "Triangles go by calendar years. Give the policies' `start` and `end`; or remove `claims.booked`, "
            "`claims.reported` and `development: auto`, and list the factors in `adjustments.development`."
        )
        raise KeyProblem(problem, "policies", "year_starts")
    if claims and policies.claim_id:
        raise KeyProblem("The claims have a table of their own. Give this as `claims.id`.", "policies", "claim_id")


def _check_measures(review: Review) -> None:

    def require(measure: str, purpose: str, *keys: str) -> None:
        if measure not in review.measures:
            key = _key_of_measure(review, measure)
            raise KeyProblem(f"{purpose} needs `{key}`. Add it, or change this key.", *keys)

    for measure in MEASURES[review.target]:
        require(measure, f"The target {review.target}", "target")
    for model in review.models:
        target = review.target_of(model)
        for measure in MEASURES[target]:
            require(measure, f"The target {target}", "models", model)
    development, trend = review.adjustments.development, review.adjustments.trend
    for measure in CLAIM_MEASURES:
        if development.typed_factors(measure):
            require(measure, "This adjustment", "adjustments", "development", measure)
        if getattr(trend, measure):
            require(measure, "This adjustment", "adjustments", "trend", measure)
    if trend.index or isinstance(trend.severity, float):
        require("claim_amount", "This adjustment", "adjustments", "trend", "index" if trend.index else "severity")
    if review.adjustments.on_level:
        require("premium", "This adjustment", "adjustments", "on_level")
    if review.claims and review.policies.cap:
        raise KeyProblem("With a claims table, give the cap under `claims`.", "policies", "cap")
    if (review.claims or review.policies).cap:
        require("claim_amount", "A cap", "claims" if review.claims else "policies", "cap")
    if review.adequacy.on_failure == "stop":
        for measure in MEASURES["frequency"]:
            require(measure, "Judging adequacy", "adequacy", "on_failure")


def _check_model(review: Review, name: str, model: ModelSpec) -> None:
    _check_known(model.factors or [], review.model_factors, "factor", "models", name, "factors")
    if model.factors and set(model.factors) <= set(review.controls):
        raise KeyProblem("These are all controls. Add a factor for the tariff.", "models", name, "factors")
    factors = review.model_factors if model.parts else review.factors_of(name)
    for keys, term in model.terms_by_key.items():
        _check_known(factors_in(term), factors, "factor", "models", name, *keys)
    estimated = [factor for factor in factors if factor == "year" or review.factors[factor].fixed is None]
    for number, pair in enumerate(model.declared_pairs):
        _check_known(pair, estimated, "estimated factor", "models", name, "pairs", number)
    if model.parts:
        _check_product(review, name, model)


def _check_product(review: Review, name: str, model: ModelSpec) -> None:
    """Check a `frequency_severity` against its two models."""
    frequency, severity = model.parts
    for target, part in (("frequency", frequency), ("severity", severity)):
        _check_known([part], review.models, "model", "models", name, target)
        if review.target_of(part) != target:
            raise KeyProblem(
                f"The model {part!r} is not one of {target}. Give it `target: {target}`.", "models", name, target
            )
    for factor in review.factors_of(severity):
        if factor not in review.factors_of(frequency) and review.factors[factor].fixed:
            problem = f"In a product the frequency carries the fixed scale of {factor!r}. Add that factor here."
            raise KeyProblem(problem, "models", frequency, "factors")
    if model.target not in (None, "pure_premium"):
        raise KeyProblem("Frequency times severity is a pure premium. Remove this key.", "models", name, "target")


def _check_selection(review: Review) -> None:
    rated = [name for name, spec in review.factors.items() if name not in review.controls and spec.fixed is None]
    for key in ("overrides", "credibility", "monotone", "classes"):
        _check_known(getattr(review.selection, key), rated, "estimated factor", "selection", key)
        for model in review.publishable:
            if lacking := [name for name in getattr(review.selection, key) if name not in review.factors_of(model)]:
                problem = f"{lacking[0]!r} is not among the `factors` of {model!r}, which may be published."
                raise KeyProblem(f"{problem} Add it there, or remove it here.", "selection", key)
    for name in review.selection.overrides:
        if review.factors[name].base is None:
            problem = f"An override is relative to the base level, which could move. Give {name!r} a `base`."
            raise KeyProblem(problem, "selection", "overrides", name)
    for name in review.selection.monotone:
        if not review.factors[name].is_ordered:
            raise KeyProblem(f"{name!r} has no order. Give the factor `ordered: true`.", "selection", "monotone", name)
    _check_amounts(review)


def _check_amounts(review: Review) -> None:
    if review.selection.loadings.fixed_expense and review.published_target != "pure_premium":
        raise KeyProblem(
            "Money can be added only to a pure premium. Remove it.", "selection", "loadings", "fixed_expense"
        )
    if review.selection.minimum_rate and review.published_target != "pure_premium":
        raise KeyProblem("Only a pure premium can have a minimum. Remove it.", "selection", "minimum_rate")
    if review.selection.minimum_rate and "to_minimum" in map(str.lower, review.perils):
        raise KeyProblem("The column `rate_to_minimum` would be there twice. Rename this peril.", "perils")


def _check_known(names: Iterable[str], known: Iterable[str], what: str, *keys: str | int) -> None:
    """Refuse a name, written at `keys`, that is not known as a `what`."""
    for name in names:
        if name not in known:
            raise KeyProblem(f"There is no {what} {name!r}. {suggestion(name, known)}", *keys)
