"""The steps of a review, with the inputs and settings of each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

from tariff_pipeline.engine.step import Step
from tariff_pipeline.ingest.check_names import BLOCKING_PERIL_CHECKS, WARNING_PERIL_CHECKS, data_checks
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import identifier, is_file_name

STEPS_OF_ALL_PERILS = ("source", "policies", "claims", "in_force", "transition")


class Work(Enum):
    """What a step does. `workflow/functions.py` has the function for each."""

    SOURCE = auto()
    LOAD = auto()
    SUMS = auto()
    DEVELOPMENT = auto()
    ON_LEVEL = auto()
    TREND = auto()
    CELLS = auto()
    CELLS_OF_ALL_PERILS = auto()
    IN_FORCE = auto()
    MANUAL = auto()
    ADEQUACY = auto()
    MODEL = auto()
    SUBDIVISION = auto()
    COMPARISON = auto()
    TRANSITION = auto()
    SELECTION = auto()
    SUM_OF_PERILS = auto()
    IMPACT = auto()
    PUBLISH = auto()
    WORKBOOK = auto()
    REPORT = auto()
    COPY = auto()


@dataclass(frozen=True, kw_only=True)
class ReviewStep(Step):
    work: Work
    subject: str = ""
    """The table, model or subdivision that the step is for."""
    peril: str = ""

    @property
    def local_name(self) -> str:
        """The name that the step would have in a review of its peril alone."""
        return self.name.removeprefix(peril_prefix(self.peril))


def peril_prefix(peril: str) -> str:
    """What begins the names of a peril's steps and files."""
    return f"perils/{peril}/" if peril else ""


def subdivision_step(name: str) -> str:
    """The step's name. A subdivision is named after its factor by default, and that name may be any text."""
    return f"subdivisions/{name if is_file_name(name) else identifier(name)}"


def steps_of(review: Review) -> dict[str, ReviewStep]:
    """All the steps by name, each after its inputs."""
    steps = [*_loading_steps(review), *(_peril_steps(review) if review.perils else _single_steps(review))]
    subdivisions = [step.name for step in steps if step.work is Work.SUBDIVISION]
    return {step.name: step for step in [*steps, *_closing_steps(review, subdivisions)]}


def _review_keys(review: Review, *keys: str) -> object:
    return review.model_dump(mode="json", include=set(keys))


def _loading_steps(review: Review) -> Iterator[ReviewStep]:
    """From the sources to rows in DuckDB. These steps serve all perils."""
    locating_keys = {"path", "table", "query", "connection_env"}
    yield ReviewStep(
        name="source",
        work=Work.SOURCE,
        description="The source files or queries, and their hashes.",
        settings=[getattr(review, table).model_dump(include=locating_keys) for table in review.tables],
    )
    coding_keys = {"bands", "groups", "case_sensitive", "levels", "location"}
    coding = {
        name: [review.column_of(name), factor.model_dump(include=coding_keys)]
        for name, factor in review.factors.items()
    }
    yield _load_step(
        review,
        "policies",
        description="Every policy row in DuckDB, typed and coded; unreadable rows are marked, not dropped.",
        settings=[review.policies, review.claims and review.claims.key, coding],
    )
    if review.claims:
        booked_until = str(review.policies.valuation_date) if review.has_triangle else None
        yield _load_step(
            review,
            "claims",
            description="Every claim row in DuckDB.",
            settings=[review.claims, review.claims.may_restate, booked_until, review.policies.year_starts],
        )


def _load_step(review: Review, table: str, *, description: str, settings: object) -> ReviewStep:
    # A change to one peril's columns loads the rows again, but leaves the other perils' steps current.
    peril_columns = {name: peril.reading(table) for name, peril in review.perils.items()}
    return ReviewStep(
        name=table,
        work=Work.LOAD,
        subject=table,
        description=description,
        inputs=("source",),
        settings=settings,
        unshared_settings=peril_columns or None,
    )


def _cells_steps(review: Review) -> Iterator[ReviewStep]:
    """From the loaded rows to the adjusted cells, in one step or, if the claims are projected, in several."""
    summing: list[object] = [_review_keys(review, "max_rejected", "experience_years", "target", "accounts")]
    if review.peril:
        claims = review.claims or review.policies
        summing += [review.policies, claims.where, claims.cap, claims.spread_excess]
    inputs = tuple(review.tables)
    if review.is_projected:
        projection = list(_projection_steps(review, summing))
        yield from projection
        inputs = tuple(step.name for step in projection)
    blocking_checks = ["reconciliation", "rejected_rows"]
    if review.policies.has_years:
        blocking_checks.append("review_year")
    if review.accounts:
        blocking_checks.append("accounts")
    yield ReviewStep(
        name="cells",
        work=Work.CELLS,
        description="Exposure, claims and premium for each cell and year, reconciled with the files.",
        inputs=inputs,
        settings=[*summing, _review_keys(review, "adjustments", "effective")],
        checks=tuple(data_checks(review)),
        blocking_checks=tuple(blocking_checks),
    )


def _projection_steps(review: Review, summing: list[object]) -> Iterator[ReviewStep]:
    """Only the first reads rows. With perils, each peril has its development and trend, and the whole book has none."""
    adjustments = review.adjustments
    on_level_by_row = None if isinstance(adjustments.on_level, dict) else adjustments.on_level
    peril_columns = [[peril.reading(table) for table in review.tables] for peril in review.perils.values()]
    yield ReviewStep(
        name="sums",
        work=Work.SUMS,
        description="The cells as they were reported, with the earlier years and the claims' history.",
        inputs=tuple(review.tables),
        settings=[*summing, on_level_by_row, peril_columns],
    )
    factors = _review_keys(review, "factors")
    before_trend = ["sums"]
    if "premium" in review.measures:
        before_trend.append("on_level")
        yield ReviewStep(
            name="on_level",
            work=Work.ON_LEVEL,
            description="Each year's premium at today's rates.",
            inputs=("sums",),
            settings=[adjustments.on_level, review.effective and review.effective.term, factors],
            checks=("premium_level",),
        )
    if review.perils:
        return
    if review.estimates_development:
        before_trend.append("development")
        yield ReviewStep(
            name="development",
            work=Work.DEVELOPMENT,
            description="The triangles of counts and of capped amounts, and each year's factor to ultimate.",
            inputs=("sums",),
            settings=adjustments.development,
            checks=("triangles",),
        )
    yield ReviewStep(
        name="trend",
        work=Work.TREND,
        description="The trends of frequency and severity, and each year's factor to the tariff's period.",
        inputs=tuple(before_trend),
        settings=[_review_keys(review, "adjustments", "effective"), review.published_target, factors],
        checks=("trend",),
    )


def _single_steps(review: Review) -> Iterator[ReviewStep]:
    """From the loaded rows to the proposed tariff, in a review without perils."""
    yield from _cells_steps(review)
    yield from _in_force_steps(review)
    yield from _model_steps(review)
    yield from _transition_steps(review)
    yield from _selection_steps(review, book=review)


def _in_force_steps(review: Review) -> Iterator[ReviewStep]:
    if review.may_start_from_manual:
        yield ReviewStep(
            name="manual",
            work=Work.MANUAL,
            description="How many of the latest premiums the insurer's manual reproduces, and where it does not.",
            inputs=("cells",),
            checks=("manual_reproduces_premiums",),
        )
    if review.looks_at_tariff_in_force:
        yield ReviewStep(
            name="in_force",
            work=Work.IN_FORCE,
            description="What the latest policies pay today, and the previous tariff on this review's levels.",
            inputs=("cells",),
            settings=review.published_target,
        )


def _model_steps(review: Review) -> Iterator[ReviewStep]:
    """From the cells to the models side by side, for a review or for one of its perils."""
    adequacy_stops = review.adequacy.on_failure == "stop"
    yield ReviewStep(
        name="adequacy",
        work=Work.ADEQUACY,
        description="Whether there are enough claims for these factors (Schmitter).",
        inputs=("cells",),
        settings=[_review_keys(review, "factors", "controls", "target"), review.adequacy],
        checks=() if adequacy_stops else ("adequacy",),
        blocking_checks=("adequacy",) if adequacy_stops else (),
    )
    # A model comes after those that it is made of, or that it shares its prior with.
    for name in sorted(
        review.models, key=lambda name: (bool(review.models[name].parts), bool(review.shares_prior_with(name)))
    ):
        model = review.models[name]
        earlier_models = filter(None, [*model.parts, review.shares_prior_with(name)])
        description = f"The {review.target_of(name)} by {model.method}, with its diagnostics and validation."
        yield ReviewStep(
            name=f"models/{name}",
            work=Work.MODEL,
            subject=name,
            description=description.replace("_", " "),
            inputs=("adequacy", *["in_force"] * bool(model.prior), *(f"models/{other}" for other in earlier_models)),
            settings=[model, review.is_severity_part(name)],
            checks=("convergence", "balance"),
        )
    for name, subdivision in review.subdivisions.items():
        yield ReviewStep(
            name=subdivision_step(name),
            work=Work.SUBDIVISION,
            subject=name,
            description="Groupings of levels, ranked by W and T (Schmitter and Straub).",
            inputs=("adequacy",),
            settings=subdivision,
            checks=("ranked",),
        )
    yield ReviewStep(
        name="comparison",
        work=Work.COMPARISON,
        description="The models' measures side by side.",
        inputs=tuple(f"models/{name}" for name in review.models),
        settings=list(review.models),
    )


def _selection_settings(review: Review) -> object:
    return [review.selection, review.published_model, "balance_to" in review.selection.model_fields_set]


def _transition_steps(review: Review) -> Iterator[ReviewStep]:
    if review.selection.has_transition:
        perils = list(review.perils) or [""]
        yield ReviewStep(
            name="transition",
            work=Work.TRANSITION,
            description="The nearest tables that take the chosen rate, within each policy's limits.",
            inputs=("in_force", *(f"{peril_prefix(peril)}comparison" for peril in perils)),
            settings=[review.selection, *(_selection_settings(review.of_peril(peril)) for peril in perils)],
        )


def _selection_steps(review: Review, book: Review) -> Iterator[ReviewStep]:
    """`book` is the whole review, where `review` may be that of one peril."""
    further_inputs = {"in_force": book.looks_at_tariff_in_force, "transition": book.selection.has_transition}
    yield ReviewStep(
        name="selection",
        work=Work.SELECTION,
        description="The rate level; and the chosen model with the actuary's rules and loadings: the proposed tariff.",
        inputs=("comparison", *(name for name, is_there in further_inputs.items() if is_there)),
        settings=_selection_settings(review),
        checks=("promises",),
    )


def _peril_steps(review: Review) -> Iterator[ReviewStep]:
    """The pricing steps of each peril, and the two steps that bring the perils together."""

    def for_each_peril(steps_of_one: Callable[[Review], Iterator[ReviewStep]]) -> Iterator[ReviewStep]:
        for peril in review.perils:
            prefix = peril_prefix(peril)
            for step in steps_of_one(review.of_peril(peril)):
                inputs = tuple(name if name in STEPS_OF_ALL_PERILS else prefix + name for name in step.inputs)
                yield replace(step, name=prefix + step.name, inputs=inputs, peril=peril)

    def in_each_peril(step: str) -> list[str]:
        return [peril_prefix(peril) + step for peril in review.perils]

    yield from for_each_peril(_cells_steps)
    *before_cells, cells = _cells_steps(review)
    yield from before_cells
    yield replace(
        cells,
        work=Work.CELLS_OF_ALL_PERILS,
        description="The exposure and premium of the whole book, and its claims reconciled across the perils.",
        inputs=(*cells.inputs, *in_each_peril("cells")),
        checks=(*cells.checks, *WARNING_PERIL_CHECKS),
        blocking_checks=(*cells.blocking_checks, *BLOCKING_PERIL_CHECKS),
    )
    yield from _in_force_steps(review)
    yield from for_each_peril(_model_steps)
    yield from _transition_steps(review)
    yield from for_each_peril(lambda peril: _selection_steps(peril, book=review))
    yield ReviewStep(
        name="selection",
        work=Work.SUM_OF_PERILS,
        description="The rate level; and the sum of the perils and the fixed expense: the proposed tariff.",
        inputs=("cells", *in_each_peril("selection")),
        settings=[review.selection.loadings, review.selection.rounding, review.selection.minimum_rate],
        checks=("promises",),
    )


def _closing_steps(review: Review, subdivisions: list[str]) -> Iterator[ReviewStep]:
    """From the proposal to what is published."""
    yield ReviewStep(
        name="impact",
        work=Work.IMPACT,
        description="Each policy's change from today's prices, and what a committee is to decide.",
        inputs=("selection", *["manual"] * review.may_start_from_manual),
        blocking_checks=("policy_change",) if review.selection.policy_change else (),
    )
    yield ReviewStep(
        name="tariff",
        work=Work.PUBLISH,
        description="The published, immutable tariff.",
        inputs=("impact",),
        settings=review.publish.approval,
    )
    yield ReviewStep(
        name="workbook",
        work=Work.WORKBOOK,
        description="The published tariff as a workbook with a calculator.",
        inputs=("tariff",),
    )
    yield ReviewStep(
        name="report", work=Work.REPORT, description="The review in one page.", inputs=("tariff", *subdivisions)
    )
    if review.publish.copy_to:
        yield ReviewStep(
            name="copy",
            work=Work.COPY,
            description="The published versions, where others read them.",
            inputs=("tariff",),
            settings=review.publish.copy_to,
        )
