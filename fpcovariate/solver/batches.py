"""Subjects with like numbers of visits, padded to one shape so that they are solved together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.structure import Structure

# Up to this many visits are one dense block. Longer series are chains of smaller blocks.
_DENSE_VISITS, _BLOCK_VISITS = 32, 16
# A further batch costs about as much as this many rows of padding.
_PADDING_ROWS = 500
# Rows in a batch: few enough for the processor's cache, but a chain's loop wants many subjects.
_BATCH_ROWS, _CHAIN_ROWS, _CHAIN_SUBJECTS = 6_000, 60_000, 250


@dataclass(frozen=True, eq=False)
class Batch:
    """Some subjects' rows, as (subjects, visits) arrays cut into `blocks` equal runs of visits.

    `rows` holds positions in the records. Past a subject's last visit, where `seen` is false,
    it repeats that visit.
    """

    subjects: Array
    rows: Array
    seen: Array
    blocks: int

    @cached_property
    def seen_rows(self) -> Array:
        """The positions of the real rows, in the order of `values[seen]`."""
        return self.rows[self.seen]

    def gather(self, values: Array, fill: float = 0.0) -> Array:
        """(rows, ...) values as (subjects, visits, ...), with `fill` as padding."""
        return self.padded(values.take(self.rows, axis=0), fill)

    def padded(self, values: Array, fill: float = 0.0) -> Array:
        """(subjects, visits, ...) `values`, with the padding overwritten in place."""
        values[~self.seen] = fill
        return values

    def structure(self, curve: Structure, noise: Array) -> Structure:
        """The covariance of these rows, from that of the `curve` and the `noise` at all rows."""
        own = curve.map(self.gather)
        return Structure(curve.time[self.rows], own.loadings, own.serial, self.gather(noise, 1.0))

    def scatter(self, values: Array, into: Array) -> None:
        """The inverse of `gather`."""
        into[self.seen_rows] = values[self.seen]


def batches(offsets: Array, processes: int = 0) -> Iterator[Batch]:
    """Every subject that has rows, once. Subject i owns rows `offsets[i]:offsets[i + 1]`.

    Many serial `processes` make a chain's links dear, so blocks are then longer, and batches less.
    """
    counts, longer = np.diff(offsets), min(1 + processes // 6, 3)
    for least, most in _groups(np.bincount(counts), _PADDING_ROWS // longer**2):
        members = np.flatnonzero((counts >= least) & (counts <= most))
        blocks = _blocks(-(-most // longer))
        visits = np.arange(blocks * -(-most // blocks))
        size = _BATCH_ROWS if blocks == 1 else min(_CHAIN_ROWS, _CHAIN_SUBJECTS * most)
        parts = min(len(members), 1 + len(members) * most * longer // size)
        for subjects in np.array_split(members, parts):
            own = counts[subjects, None]
            rows = offsets[subjects, None] + np.minimum(visits, own - 1)
            yield Batch(subjects, rows, visits < own, blocks)


def _blocks(visits: int) -> int:
    return 1 if visits <= _DENSE_VISITS else -(-visits // _BLOCK_VISITS)


def _groups(frequencies: Array, worth: int) -> Iterator[tuple[int, int]]:
    """Ranges of visit counts, each as wide as its padding is worth."""
    least = most = padding = 0
    for count in np.flatnonzero(frequencies[1:])[::-1] + 1:
        padding += (most - count) * frequencies[count]
        if not most or padding > worth * _blocks(most):
            if most:
                yield least, most
            most, padding = int(count), 0
        least = int(count)
    if most:
        yield least, most
