"""The subproblem for a Hessian whose eigenvalues span more orders of magnitude than DAQP can factor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.sqp.scaled import Region
from dfo_core.sqp.subproblem import Planes, Step, Subproblem, lengths_of


def whitened_step(planes: Planes, directions: Matrix, curvatures: Vector, region: Region) -> Step | None:
    """It is solved in variables with the curvature one. The radius holds along each of the orthonormal directions."""
    stretch = directions / np.sqrt(curvatures)
    gradients = planes.gradients @ stretch
    rows = np.concatenate((stretch, -stretch, region.rows @ stretch))
    room, lengths = np.concatenate((region.high, -region.low, region.room)), lengths_of(rows)
    kept, reach = lengths > 0, region.radius * np.sqrt(curvatures)
    planes = replace(planes, gradients=gradients, lengths=lengths_of(gradients))
    size = planes.lengths[planes.values[: planes.count].argmax()] or reach.min()
    inside = Region(size, -reach, reach, rows[kept] / lengths[kept, None], room[kept] / lengths[kept])
    step = Subproblem(planes, np.eye(len(curvatures)), inside).solve(-reach, reach)
    return None if step is None else replace(step, d=np.clip(stretch @ step.d, region.low, region.high))
