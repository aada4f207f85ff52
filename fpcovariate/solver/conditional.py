"""A fitted model conditioned on subjects' rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.families import Family
from fpcovariate.model.joint import Joint
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.batches import Batch, batches
from fpcovariate.solver.groups import GroupSolver
from fpcovariate.solver.sites import Cavities, Sites
from fpcovariate.solver.solver import Solver
from fpcovariate.splines.surfaces import Surface

CHUNK_ROWS = 65_536
# Sites are settled once none would move its curve by 1e-4 standard deviations.
_SETTLED, _MOST_SWEEPS, _PACE = 1e-8, 100, 0.8


def mean_at(mean: Surface, records: SubjectRecords) -> Array:
    """The mean of the linear predictor at every row, the formula's offset included."""
    values = np.concatenate([mean.at_rows(*chunk.places)[:, 0] for chunk in records.chunks()])
    return values if records.shift is None else values + records.shift


def residuals_of(mean: Surface, records: SubjectRecords) -> SubjectRecords:
    return records.with_response(records.response - mean_at(mean, records), shift=None)


def noise_of(model: Process, records: SubjectRecords) -> Array:
    """Each row's σ², over its weight."""
    noise = model.noise_at(records)
    return noise if records.weights is None else noise / records.weights


def size_of(model: Process, records: SubjectRecords) -> Array:
    """The `size` that the family's methods take, at each row."""
    if not model.family.discrete:
        return noise_of(model, records)
    return np.ones(records.n_rows) if records.trials is None else records.trials


def solvers(model: Process, records: SubjectRecords) -> Iterator[tuple[Batch, Solver]]:
    """The solver for each batch of Gaussian or working records. Call it chunk by chunk.

    It takes the subjects to be independent. Where the model `links` them, use `group_solver`.
    """
    curve, noise = model.curve_at(records), noise_of(model, records)
    for batch in batches(records.offsets, len(curve.serial)):
        yield batch, Solver(batch.blocks, batch.structure(curve, noise))


def group_solver(model: Process, records: SubjectRecords) -> GroupSolver:
    """The same for a chunk whose subjects the model `links`."""
    loadings = model.level(shared=True).curve_at(records).loadings
    return GroupSolver(records, solvers(model.level(shared=False), records), loadings)


def solve(model: Process, records: SubjectRecords, columns: Array) -> Array:
    """V⁻¹ times (rows, columns), for Gaussian or working records."""
    solved, start = np.empty(columns.shape), 0
    for chunk in records.chunks(CHUNK_ROWS):
        rows = slice(start, start := start + chunk.n_rows)
        if model.links(chunk):
            solved[rows] = group_solver(model, chunk).solve(columns[rows])
            continue
        for batch, solver in solvers(model, chunk):
            batch.scatter(solver.solve(batch.gather(columns[rows])), solved[rows])
    return solved


@dataclass(frozen=True, eq=False)
class Conditioned:
    """What the subjects' own rows say about them, under the whole model.

    Attributes
    ----------
    records
        The working records: the given ones if the family is Gaussian, else their sites.
    solved, diagonal : (rows,) arrays
        V⁻¹r, and the diagonal of V⁻¹.
    noise : (rows,) array
        σ² before any weight.
    distance, log_likelihood : (subjects,) arrays
        rᵀV⁻¹r, and the marginal log-likelihood. In a group, a curve's distance is that given the
        other curves, and its log-likelihood an equal share of the group's.
    """

    records: SubjectRecords
    solved: Array
    diagonal: Array
    noise: Array
    distance: Array
    log_likelihood: Array

    @property
    def fitted(self) -> Array:
        """The conditional mean of the linear predictor at each row."""
        weights = 1.0 if self.records.weights is None else self.records.weights
        return self.records.response - self.solved * self.noise / weights

    @property
    def cavities(self) -> Cavities:
        """Each row's linear predictor, as the subject's other rows predict it."""
        return Cavities.of(self.records, self.solved, self.diagonal, self.noise)


def condition(model: Process, records: SubjectRecords) -> Conditioned:
    """Condition each subject on its rows, in time linear in the rows."""
    parts = [_condition(model, chunk) for chunk in records.chunks(CHUNK_ROWS)]
    if len(parts) == 1:
        return parts[0]
    if not model.family.exact:
        records = SubjectRecords.concatenate([part.records for part in parts])
    names = "solved", "diagonal", "noise", "distance", "log_likelihood"
    return Conditioned(records, *(np.concatenate([getattr(p, n) for p in parts]) for n in names))


def log_likelihood(model: Process, records: SubjectRecords) -> float:
    """That of the whole model; but where the model is its spectrum, that of the K in use."""
    model, chunks = model.with_eigenpairs(model.components), records.chunks(CHUNK_ROWS)
    return sum(chunk.total(_condition(model, chunk).log_likelihood) for chunk in chunks)


def working(model: Process, records: SubjectRecords) -> tuple[Process, SubjectRecords]:
    """A Gaussian model and records that give the same curves as these."""
    if model.family.exact:
        return model, records
    return replace(model, family=Family()), condition(model, records).records


def sites_of(joint: Joint, records: SubjectRecords) -> SubjectRecords:
    """The working records of several responses, which serve the curves of them all."""
    if (model := joint.process(0)).family.exact:
        return records
    return replace(condition(model, joint.shifted(records, 0)).records, shift=records.shift)


def _condition(model: Process, records: SubjectRecords) -> Conditioned:
    mean = mean_at(model.mean, records)
    given = _settled(model, records, mean)
    if not model.links(records):
        return given
    distance = group_solver(model, given.records).distances(given.records.response - mean)
    return replace(given, distance=distance)


def _settled(model: Process, records: SubjectRecords, mean: Array) -> Conditioned:
    given = _gaussian(model, model.family.first_sites(records), mean)
    if model.family.exact or not records.n_rows:
        return given
    for sweep in range(_MOST_SWEEPS + 1):
        cavities = given.cavities
        sites = Sites.match(model.family, records, given.records, cavities)
        if sweep == _MOST_SWEEPS or sites.change(given.records, cavities).max() < _SETTLED:
            break
        # Sites that are still moving late may be swinging, which a slower pace stops.
        given = _gaussian(model, sites.blended(given.records, _PACE / (1 + sweep // 15)), mean)
    correction = records.sum_by_subject(sites.correction(given.records, cavities))
    return replace(given, log_likelihood=given.log_likelihood + correction)


def _gaussian(model: Process, records: SubjectRecords, mean: Array) -> Conditioned:
    residuals, log_det = records.response - mean, np.zeros(records.n_subjects)
    solved, diagonal = np.empty((2, records.n_rows))
    if linked := model.links(records):
        whole = group_solver(model, records)
        solved, diagonal = whole.solve(residuals[:, None])[:, 0], whole.diagonal
        log_det[records.unit_offsets[:-1]] = whole.log_det
    else:
        for batch, solver in solvers(model, records):
            batch.scatter(solver.solve(batch.gather(residuals)[..., None])[..., 0], solved)
            batch.scatter(solver.diagonal, diagonal)
            log_det[batch.subjects] = solver.log_det
    noise = model.noise_at(records)
    distance = np.bincount(records.subject, solved * residuals, records.n_subjects)
    likelihood = -(records.counts * np.log(2 * np.pi) + log_det + distance) / 2
    if linked:
        likelihood = (records.sum_by_unit(likelihood) / np.diff(records.unit_offsets))[records.unit]
    return Conditioned(records, solved, diagonal, noise, distance, likelihood)
