"""Several responses from one frame, on one time axis and with one coding of the covariates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, suggestion, warn
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.formula import Formula, parse
from fpcovariate.inputs.formula.masking import cut_at
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.inputs.frames.ids import match_ids
from fpcovariate.inputs.frames.values import read_values
from fpcovariate.inputs.prepare import prepare
from fpcovariate.inputs.response import Response
from fpcovariate.inputs.sample import Sample, Stacked
from fpcovariate.model.families import FAMILIES
from fpcovariate.records import SubjectRecords

_STAND_IN = "every response"


def by_response(formula: Formula, argument: str, value: Any, default: Any = None) -> list[Any]:
    """An option for each response. A mapping names a response by its label or its column."""
    responses = [part.response for part in formula.parts or [formula]]
    if not isinstance(value, Mapping):
        return [value] * len(responses)
    names = [{own.label, *own.columns[: len(own.columns) == 1]} for own in responses]
    for key in value:
        if not any(key in own for own in names):
            labels = [own.label for own in responses]
            raise FPCAError(
                f"`{argument}` names {key!r}, which is not a response.{suggestion(key, labels)} "
                f"The formula has: {', '.join(f'`{label}`' for label in labels)}."
            )
    return [value.get(own.label, value.get(own.columns[0], default)) for own in responses]


def together(parts: Sequence[Formula]) -> Formula:
    """The formula that has these `parts`, or the one formula itself."""
    left = "+".join(cut_at(part.text, "~")[0] for part in parts)
    return parse(f"{left}~{cut_at(parts[0].text, '~')[1]}")


@contextmanager
def naming(response: str) -> Iterator[None]:
    """Make an error say which response it is about."""
    try:
        yield
    except FPCAError as error:
        raise FPCAError(f"For `{response}`: {error}") from None


def prepare_responses(
    formula: Formula,
    data: Any,
    families: Sequence[str],
    *,
    missing: str,
    domain: Any,
    trials: Any,
    weights: Any,
) -> tuple[list[tuple[Design, Sample]], Stacked]:
    """What `prepare` gives for each response, and all their rows together."""
    counts = by_response(formula, "trials", trials)
    bounded = [FAMILIES[family].bounded for family in families]
    if any(bounded) and not isinstance(trials, Mapping):
        counts = [trials if takes else None for takes in bounded]
    options = list(zip(families, counts, by_response(formula, "weights", weights), strict=True))
    frame = Frame(data, "data")
    seen = [
        _observed(frame, Response(part.response, *own))
        for part, own in zip(formula.parts, options, strict=True)
    ]
    shared, pooled = _pooled(formula, frame, np.any(seen, axis=0), missing, domain)
    prepared = []
    for part, (family, count, weight) in zip(formula.parts, options, strict=True):
        with naming(part.response.label):
            own = prepare(part.text, data, family=family, trials=count, weights=weight, like=shared)
            _check_covariates(*own)
        prepared.append(own)
    parts = {code: sample.records for code, (_, sample) in enumerate(prepared)}
    subjects = [match_ids(pooled.ids, sample.ids) for _, sample in prepared]
    return prepared, Stacked(stack(parts, subjects, pooled.records.covariates), pooled.ids)


def _observed(frame: Frame, response: Response) -> Array:
    """The rows that have this response, with a weight and trials above zero."""
    names = response.expression.columns
    absent = [read_values(frame.column(name, True), name, {"bare"}).missing for name in names]
    seen = ~np.any(absent, axis=0)
    if len(seen) and not seen.any():
        raise FPCAError(
            f"The response `{response.expression.label}` is never observed: it is missing in every "
            "row. Remove it from the formula."
        )
    for name in filter(None, (response.trials, response.weights)):
        seen &= response.read_sizes(frame, name).floats() != 0
    return seen


def _check_covariates(design: Design, sample: Sample) -> None:
    """The coding was learned from all subjects, and those who have this response may be too few."""
    varies = np.ptp(sample.records.places[1], axis=0) > 0
    for term in design.terms:
        if not varies[[*term.smooth]].all() or (term.linear and not varies[[*term.linear]].any()):
            raise FPCAError(
                f"`{term.name}` is the same for all who have this response, so its effect cannot "
                "be estimated. Remove that term, or the response."
            )
    for variable in design.variables:
        if absent := [
            own for own in variable.levels or () if own not in sample.variables[variable.name]
        ]:
            warn(
                f"`{design.response_name}` is never observed where `{variable.name}` is "
                f"{absent[0]!r}. Its predictions there borrow the mean of other levels, which the "
                "data cannot check."
            )


def _pooled(
    formula: Formula, frame: Frame, seen: Array, missing: str, domain: Any
) -> tuple[Design, Sample]:
    """The design of the rows that have any response, learned with a stand-in for that response."""
    stand_in = parse(f"`{_STAND_IN}` ~{cut_at(formula.text, '~')[1]}")
    names = {*stand_in.roles, *stand_in.subject} - {_STAND_IN}
    columns = {name: frame.column(name).array for name in sorted(names)}
    table = pd.DataFrame({**columns, _STAND_IN: np.where(seen, np.arange(len(seen)), np.nan)})
    return prepare(stand_in.text, table.set_axis(frame.index), missing=missing, domain=domain)


def stack(
    parts: Mapping[int, SubjectRecords], subjects: Sequence[Array], covariates: Array
) -> SubjectRecords:
    """The rows of `parts`, each with its key as the response's code, in order of time.

    `subjects` says where each part's subjects stand among all, whose `covariates` are given.
    """
    filled = []
    for code, part in parts.items():
        ones = np.ones(part.n_rows)
        weights, trials = (ones if own is None else own for own in (part.weights, part.trials))
        codes = np.full(part.n_rows, code)
        filled.append(replace(part, response_code=codes, weights=weights, trials=trials))
    rows = SubjectRecords.concatenate(filled)
    subject = np.concatenate(subjects)[rows.subject]
    offsets = np.append(0, np.cumsum(np.bincount(subject, minlength=len(covariates))))
    rows = rows.reordered(np.lexsort((rows.time, subject)))
    return replace(rows, offsets=offsets, covariates=covariates)
