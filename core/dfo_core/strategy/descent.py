"""One descent: the engines in their order, each from where the one before has ended."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.discrete.lattice import LatticeNewton
from dfo_core.discrete.neighbours import Neighbours
from dfo_core.engines.engine import Engine
from dfo_core.engines.trust_region import TrustRegion
from dfo_core.models.noise import Noise, Precision, estimate_noise
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.run import Iterate
from dfo_core.specialists.edge_follower import EdgeFollower
from dfo_core.specialists.quasi_newton import AveragingNewton, QuasiNewton
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.scaled import Scaled
from dfo_core.strategy import survey
from dfo_core.strategy.multipliers import Multipliers
from dfo_core.strategy.progress import Progress

FIRST_RADIUS = 0.4  # in units: wide, so that noise and small dips are stepped over
NEAR_RADIUS = 0.02  # for a descent that only has to finish what another search has found
_STEP_TOL = 1e-6  # in units; forward differences place a smooth minimum little better
# Beyond these, interpolation saves few evaluations and its algebra is slow: it keeps a Hessian per output.
_MOST_VARIABLES, _MOST_CURVATURES = 30, 2_000_000
_WIDER, _LEAST_RADIUS = 20.0, 0.02  # the radius after interpolation, whose own has shrunk by its failures
_SECOND_RADIUS, _NEIGHBOUR_RADIUS, _FINAL_RADIUS = 0.1, 0.05, 0.01  # each of these starts nearer to its answer
_ROUGH_GAIN = 1e-5  # of |f|: as exact as the continuous variables need to be while the integers may still change
_HEAVY_NOISE = (
    "The objective scatters heavily between almost equal points, so the best value may be a lucky one. "
    "If it differs from call to call, set stochastic=True."
)


class Descent:
    """It holds the oracle in the latest sizes, and remembers the noise and the neighbours from one run to the next."""

    _engine: Engine | None  # the latest
    _curvature: Matrix | None  # of the interpolation, if that has converged
    _is_known_exact: bool  # no noise was found

    def __init__(self, oracle: Oracle, options: Options, random: np.random.Generator) -> None:
        self._options, self._random, self.step_tol = options, random, options.step_tol or _STEP_TOL
        self.multipliers = Multipliers()
        self._begin(oracle)

    def run(self, centre: Point, radius: float, wide: bool = True, exact: bool = True) -> Iterator[Iterate]:
        """It leaves `centre` where it has ended, and the `scaled` of its last stencil.

        Unless `wide`, it starts with narrow stencils. Unless `exact`, it only scouts the integers' basin.
        """
        space = self.oracle.space
        self.centre, self.scaled, self.merit = centre, Scaled(space, centre.z), Merit(self.oracle)
        self._radius, self._engine, self._curvature, self._followed_edge = radius, None, None, False
        self._exact = exact
        small = space.n <= _MOST_VARIABLES and len(centre.outputs) * space.n**2 <= _MOST_CURVATURES
        self._interpolates = small and bool(space.movable.any())
        stages = (
            (self._interpolate, lambda: wide and self._interpolates),
            (self._follow_edge, self._is_at_new_edge),
            (self._measure_noise, lambda: self._options.noise is None and not self._is_known_exact),
            (self._follow_lattice, lambda: wide and self._curvature is None and (space.integer & space.movable).any()),
            (self._try_neighbours, space.integer.any),
            (self._finish, lambda: exact and not space.integer.all()),
            (self._follow_edge, self._is_at_new_edge),
            (self._average_kinks, self._is_among_many_kinks),
        )
        for stage, applies in stages:
            if applies():
                yield from stage()

    def afresh(self, centre: Point, radius: float | None = None, first: bool = False) -> Iterator[Iterate]:
        """Check the sizes, and descend. Without a radius it draws one, so that the stencil is a new one."""
        radius = radius or self.some_radius()
        return self.run(self.rescaled(centre, survey.before_descent(self.oracle, centre, radius, first)), radius)

    def some_radius(self) -> float:
        return FIRST_RADIUS / 4 ** self._random.random()

    def rescaled(self, point: Point, factors: Vector) -> Point:
        if (factors != 1).any():
            oracle, point = self.oracle.rescaled(factors, point)
            self._begin(oracle)
        return point

    def suspect(self, noise: float) -> None:
        """Measure the noise again in the next run, and assume at least this much in case the estimate misses it."""
        self._suspected, self._is_known_exact = noise, self._is_known_exact and not noise

    @property
    def precision(self) -> Precision:
        return Precision.under(max(self.noise.level, self._suspected), self.step_tol)

    @property
    def progress(self) -> Progress:
        return Progress(self.oracle, self.merit, self.precision, self.noise)

    def _begin(self, oracle: Oracle) -> None:
        self.oracle, self.merit = oracle, Merit(oracle)
        self.noise, self._suspected = Noise(self._options.noise or 0.0), 0.0
        self._is_known_exact = bool(oracle.space.integer.all())
        self._neighbours: Neighbours | None = None

    def _interpolate(self) -> Iterator[Iterate]:
        engine = TrustRegion(self.oracle, self.merit, self.centre, self._radius, self.precision.step)
        yield from self._drive(engine)
        self._radius = max(_WIDER * engine.radius, _LEAST_RADIUS)
        self._curvature = engine.hessian if engine.converged else None

    def _is_at_new_edge(self) -> bool:
        return self._interpolates and not self._followed_edge and self._engine is not None and self._engine.met_edge

    def _follow_edge(self) -> Iterator[Iterate]:
        radius = self._engine.radius if isinstance(self._engine, TrustRegion) else _SECOND_RADIUS
        engine = EdgeFollower(self.oracle, self.merit, self.centre, radius, self.precision, self._random)
        yield from self._drive(engine)
        self._radius, self._followed_edge = max(_WIDER * engine.radius, _LEAST_RADIUS), True

    def _measure_noise(self) -> Iterator[Iterate]:
        """Noise varies from place to place, so any that was found is measured again in each run."""
        self.noise = estimate_noise(self.oracle, self.centre, self._random)
        self._is_known_exact = not self.noise.level
        if self.precision.is_noisy and isinstance(self._engine, TrustRegion):
            self.multipliers.forget()  # interpolation has taken the noise for gradients
        remarks = self.oracle.evaluator.ledger.remarks
        if self.noise.is_heavy and _HEAVY_NOISE not in remarks:
            remarks.append(_HEAVY_NOISE)
        yield from ()

    def _follow_lattice(self) -> Iterator[Iterate]:
        yield from self._drive(LatticeNewton(self.oracle, self.merit, self.centre, _SECOND_RADIUS, self._rough()))

    def _try_neighbours(self) -> Iterator[Iterate]:
        oracle, mixed = self.oracle, not self.oracle.space.integer.all()
        self._neighbours = self._neighbours or Neighbours(oracle, self._rough() if mixed else self.precision)
        while True:
            if mixed:
                yield from self._drive(QuasiNewton(oracle, self.merit, self.centre, self._radius, self._rough()))
            better = yield from self._neighbours.better_than(self.centre, self.merit, brief=not self._exact)
            if better is None:
                break
            self.centre, self._radius = better, _NEIGHBOUR_RADIUS
        self._radius, self._curvature = _FINAL_RADIUS, None

    def _finish(self) -> Iterator[Iterate]:
        engine = self._engine
        if isinstance(engine, QuasiNewton) and engine.converged:  # roughly, among integers; its model is still good
            engine.precision = self.precision
        else:
            curvature = 1.0 if self._curvature is None else self._curvature
            engine = QuasiNewton(self.oracle, self.merit, self.centre, self._radius, self.precision, curvature)
        while True:
            engine.stops_at_edge = self._interpolates
            yield from self._drive(engine)
            if not engine.has_left_its_frame:
                return
            engine = QuasiNewton(self.oracle, self.merit, self.centre, FIRST_RADIUS, self.precision)

    def _is_among_many_kinks(self) -> bool:
        return isinstance(self._engine, QuasiNewton) and self._engine.model.has_too_many_kinks

    def _average_kinks(self) -> Iterator[Iterate]:
        yield from self._drive(AveragingNewton(self.oracle, self.merit, self.centre, self._radius, self.precision))

    def _rough(self) -> Precision:
        return self.precision._replace(gain=max(self.precision.gain, _ROUGH_GAIN))

    def _drive(self, engine: Engine) -> Iterator[Iterate]:
        self._engine = engine
        try:
            yield from engine.run()
        finally:  # the budget may end the run at any time
            self.multipliers.keep(self.oracle, engine.proposal, engine.radius, self.precision.width)
        self.centre, self.scaled = engine.centre, engine.scaled
