"""Write the draft, with each guess marked."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tariff_models.arrays import Floats
from tariff_pipeline.draft.factors import Proposal, propose_factors
from tariff_pipeline.draft.roles import Roles, claim_roles, policy_roles
from tariff_pipeline.draft.sample import sample_of
from tariff_pipeline.reading.formats import file_options
from tariff_pipeline.reading.levels import number_text
from tariff_pipeline.review.consistency import OUTPUT_COLUMNS
from tariff_pipeline.storage.files import identifier


def draft_review(data: Path, claims: Path | None = None, **options: str) -> str:
    """`options` say how to read the policies, as in a review file."""
    columns = sample_of(data, file_options(options))
    roles, rows = policy_roles(columns, with_claims=claims is not None), len(columns[0].texts)
    lines = [
        "# A draft. Check each line marked GUESS, then: tariff run THIS_FILE",
        f"name: {identifier(re.sub(r'[^A-Za-z0-9]+', '_', data.name.partition('.')[0]).strip('_') or 'review')}",
        "policies:",
        f"  path: {_quoted(data.absolute().as_posix())}  # Or relative to this file.",
        *(f"  {key}: {_quoted(value)}" for key, value in options.items()),
        *_role_lines(roles),
    ]
    if not {"exposure", "start"} & set(roles):
        lines.append("  exposure: 1  # GUESS: no column of exposure was found, so each row counts as one year")
    has_amounts = "claim_amount" in roles
    if claims:
        own, key = claim_roles(sample_of(claims, file_options({})), columns)
        if key and key.name != own["key"].column.name:
            lines.append(f"  key: {_quoted(key.name)}  # GUESS: the claims' key matches it")
        lines += ["claims:", f"  path: {_quoted(claims.absolute().as_posix())}", *_role_lines(own)]
        lines += [] if key else ["  key:  # FILL IN: the column that joins a claim to its policy"]
        lines += [
            "  # cap: 100000",
            "# max_rejected: 0.01  # Raise it if more claims than this may lack a policy.",
        ]
        columns, has_amounts = [column for column in columns if column is not key], "amount" in own
    elif not has_amounts and "claim_count" not in roles:
        lines.append("  claim_count:  # FILL IN: no column of claims was found; or use --claims")
    lines.append(f"target: {'pure_premium' if has_amounts else 'frequency'}")

    weight = np.maximum(_numbers(roles, "exposure", rows), 0)
    weight = weight if weight.any() else np.ones(len(weight))
    proposals, left_out = propose_factors(columns, roles, weight)
    names = {p.column.name: p.column.name + "_level" * (p.column.name.lower() in OUTPUT_COLUMNS) for p in proposals}
    lines += [
        "factors:  # GUESS: remove what may not be rated on",
        *(_factor_line(names[p.column.name], p) for p in proposals),
    ]
    lines += [f"  # {_quoted(name)} is left out: {reason}." for name, reason in left_out.items()]
    claimed = _numbers(roles, "claim_amount" if "claim_amount" in roles else "claim_count", len(weight)) > 0
    # Without a claim on each row, a thin level has to stand for one that may have none.
    fewest = 300 if claims else 1
    if thin := [_quoted(names[p.column.name]) for p in proposals if np.bincount(p.codes, claimed).min() < fewest]:
        lines += [
            "selection:",
            f"  credibility: [{', '.join(thin)}]  # GUESS: they have levels with few claims or none",
        ]
    return "\n".join(lines) + "\n"


def _role_lines(roles: Roles) -> Iterator[str]:
    for role, (column, why) in roles.items():
        yield f"  {role}: {_quoted(column.name)}  # GUESS: {why}"
        if role == "exposure" and column.numbers is not None:
            by_values = column.is_whole and column.numbers.max() in (365, 366)
            if (
                unit := "days"
                if column.is_called("day") or by_values
                else "months"
                if column.is_called("month")
                else None
            ):
                yield f"  exposure_unit: {unit}  # GUESS: from its name or its values"


def _factor_line(name: str, proposal: Proposal) -> str:
    keys = [] if name == proposal.column.name else [f"column: {_quoted(proposal.column.name)}"]
    remark = f"{proposal.codes.max() + 1} levels"
    if proposal.bands:
        keys.append(f"bands: [{', '.join(map(number_text, proposal.bands))}]")
        remark = "bands of about equal exposure"
    elif proposal.column.numbers is not None and proposal.codes.max() > 1:
        remark += "; add `ordered: true` if they are a scale"
    return f"  {_quoted(name)}: {{{', '.join(keys)}}}  # {remark}"


def _numbers(roles: Roles, role: str, rows: int) -> Floats:
    numbers = roles[role].column.numbers if role in roles else None
    return np.ones(rows) if numbers is None else numbers.fillna(0).to_numpy()


def _quoted(text: str) -> str:
    return text if re.fullmatch(r"[\w/][\w/.\-]*", text) and text != "null" else json.dumps(text, ensure_ascii=False)
