"""The rows of each group in a pooled sample, and stacks of those rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.likelihood import Likelihood
from mortglm.samples.sample import Sample

_MAX_ROWS_PER_STACK = 2**15  # small enough for the processor's cache
_MAX_SIZE_RATIO = 1.25  # of the largest group in a stack to the smallest


class Runs(NamedTuple):
    """Some groups, each of which is a run of consecutive rows."""

    groups: Array  # their numbers
    starts: Array
    sizes: Array

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Return every group of a sample whose rows are sorted by group."""
        group_of_row = sample.groups
        starts = np.flatnonzero(np.diff(group_of_row, prepend=-1))
        return cls(group_of_row[starts], starts, np.diff(starts, append=len(group_of_row)))

    def take(self, index: Array) -> Self:
        """Return the runs that a mask or some positions pick."""
        return type(self)(self.groups[index], self.starts[index], self.sizes[index])

    def of_groups(self, groups: Array) -> Self:
        """Return the runs of these groups, from runs that are sorted by group."""
        return self.take(np.searchsorted(self.groups, groups))

    def rows(self) -> Array:
        """Return the positions of the rows, one group after another."""
        starts_in_result = np.cumsum(self.sizes) - self.sizes
        shifts = np.repeat(self.starts - starts_in_result, self.sizes)
        return shifts + np.arange(self.sizes.sum())

    def batches(self) -> Iterator[Self]:
        """Split the groups so that padding each batch to one size costs little."""
        order = np.argsort(self.sizes, kind="stable")
        sizes = self.sizes[order]
        start = 0
        while start < len(order):
            end_of_similar = np.searchsorted(sizes, _MAX_SIZE_RATIO * sizes[start], side="right")
            max_groups = max(_MAX_ROWS_PER_STACK // sizes[start], 1)
            end = min(int(end_of_similar), start + max_groups)
            yield self.take(order[start:end])
            start = end

    def padded_rows(self) -> tuple[Array, Array]:
        """Return the positions of each group's rows, and which are real: both as groups by rows.

        A group is padded to the size of the largest by repeating its last row.
        """
        offsets = np.arange(self.sizes.max())
        last_offsets = self.sizes[:, None] - 1
        return self.starts[:, None] + np.minimum(offsets, last_offsets), offsets <= last_offsets

    def stack(self, likelihood: Likelihood) -> Likelihood:
        """Return a problem for each group, padded with rows of weight zero."""
        rows, is_real = self.padded_rows()
        stacked = likelihood.select(rows)
        weights = np.where(is_real, stacked.family.weights, 0.0)
        return Likelihood(stacked.predictor, replace(stacked.family, weights=weights))
