"""How a run can end."""

from __future__ import annotations

from enum import StrEnum


class Status(StrEnum):
    """Why a run ended. Each member equals its name in lower case."""

    CONVERGED = "converged"
    TARGET_REACHED = "target_reached"
    MAX_EVALS = "max_evals"
    TIME_LIMIT = "time_limit"
    NO_FEASIBLE_POINT = "no_feasible_point"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INTERRUPTED = "interrupted"
    STOPPED_BY_CALLBACK = "stopped_by_callback"
    EXECUTOR_FAILED = "executor_failed"
    STALLED = "stalled"


ADVICE = {
    Status.CONVERGED: (
        "This feasible point has passed a test of local optimality. To look for a better optimum, set explore."
    ),
    Status.TARGET_REACHED: "Found a feasible point that meets the target. Lower or remove target to go on.",
    Status.MAX_EVALS: "The budget of evaluations is spent. Raise max_evals to go on.",
    Status.TIME_LIMIT: "The time is up. Raise time_limit to go on.",
    Status.NO_FEASIBLE_POINT: "The search stalled without a feasible point, though one may exist. "
    "Check the violated constraints, try another start or restarts, or loosen feasibility_tol.",
    Status.INFEASIBLE: "The linear rows and the bounds contradict each other. Correct or relax them.",
    Status.UNBOUNDED: "The objective seems to improve without limit. Add bounds, or check its sign.",
    Status.INTERRUPTED: "Interrupted; this is the best point so far. Solve again from it to go on.",
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run. Solve again from this point to go on.",
    Status.EXECUTOR_FAILED: "The executor takes no more work; this is the best point so far. "
    "Solve again with a new executor, or with workers, which survive crashes.",
    Status.STALLED: "The search cannot go on, and this point has passed no test of optimality. "
    "Solve again from it, give the variables a scale, or set explore.",
}


class Stop(Exception):
    """Ends a run from any depth; `solve` turns it into the result's status."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail
