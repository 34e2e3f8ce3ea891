"""A result as CasADi's `stats()`."""

from __future__ import annotations

from typing import Any

from dfo_core import Result, Status

_UNIFIED = {
    Status.CONVERGED: "SUCCESS",
    Status.TARGET_REACHED: "LIMITED",
    Status.MAX_EVALS: "LIMITED",
    Status.TIME_LIMIT: "LIMITED",
    Status.INFEASIBLE: "INFEASIBLE",
    Status.EXECUTOR_FAILED: "EXCEPTION",
}


def statistics(result: Result, seconds: float) -> dict[str, Any]:
    return {
        "success": result.success,
        "return_status": str(result.status),
        "unified_return_status": f"SOLVER_RET_{_UNIFIED.get(result.status, 'UNKNOWN')}",
        "message": result.message,
        "method": result.method,
        "iter_count": result.nit,
        "nfev": result.nfev,
        "nfailed": result.nfailed,
        "n_call_nlp_f": result.nfev,
        **{f"n_call_{name}": count for name, count in result.calls.items()},
        "t_wall_total": seconds,
    }


def check_success(result: Result) -> None:
    """For `error_on_fail`. A user who pressed Ctrl-C wants the point, not an error."""
    if not result.success and result.status is not Status.INTERRUPTED:
        raise RuntimeError(f"{result.method} ended with {result.status}, and error_on_fail is set. {result.message}")
