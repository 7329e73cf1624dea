"""The function that does each kind of step."""

from collections.abc import Callable

from tariff_pipeline.report import documents
from tariff_pipeline.steps import in_force, manual_proof
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data import adequacy, cells, loading, sums
from tariff_pipeline.steps.decision import impact
from tariff_pipeline.steps.models import comparison, model, subdivisions
from tariff_pipeline.steps.outline import Work
from tariff_pipeline.steps.projection import development, on_level, trend
from tariff_pipeline.steps.publishing import copy, publish
from tariff_pipeline.steps.selection import perils, proposal, transition

FUNCTIONS: dict[Work, Callable[[Context], None]] = {
    Work.SOURCE: loading.record_sources,
    Work.LOAD: loading.load_rows,
    Work.SUMS: sums.store_sums,
    Work.DEVELOPMENT: development.estimate_development,
    Work.ON_LEVEL: on_level.bring_premium_on_level,
    Work.TREND: trend.select_trend,
    Work.CELLS: cells.sum_cells,
    Work.CELLS_OF_ALL_PERILS: cells.sum_cells_of_all_perils,
    Work.IN_FORCE: in_force.rate_policies_in_force,
    Work.MANUAL: manual_proof.prove_manual,
    Work.ADEQUACY: adequacy.judge_adequacy,
    Work.MODEL: model.fit_model,
    Work.SUBDIVISION: subdivisions.rank_groupings,
    Work.COMPARISON: comparison.compare_models,
    Work.TRANSITION: transition.make_transition,
    Work.SELECTION: proposal.propose_tariff,
    Work.SUM_OF_PERILS: perils.propose_sum_of_perils,
    Work.IMPACT: impact.measure_impact,
    Work.PUBLISH: publish.publish_tariff,
    Work.WORKBOOK: documents.write_tariff_workbook,
    Work.REPORT: documents.write_report,
    Work.COPY: copy.copy_published,
}
