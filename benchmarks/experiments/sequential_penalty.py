"""Table 4 of Liuzzi, Lucidi and Sciandrone (2010), for q = 1.1."""

from __future__ import annotations

import numpy as np
from problems.cases import smooth

import dfo_core

# problem: evaluations, objective, violation
TABLE_4 = {
    "HS14": (140, 1.93, 0),
    "HS15": (86, 307, 0),
    "HS16": (151, 0.25, 0),
    "HS18": (136, 7.25, 0),
    "HS19": (871, -6960, 0),
    "HS20": (78, 40.2, 0),
    "HS21": (80, -100, 0),
    "HS22": (120, 1, 1.1e-16),
    "HS23": (113, 2, 0),
    "HS30": (134, 1, 0),
    "HS31": (134, 10, 0),
    "HS39": (164, -6.35e-05, 1.2e-10),
    "HS40": (294, -0.233, 1.3e-06),
    "HS42": (219, 14, 0),
    "HS43": (247, -22.6, 0),
    "HS60": (200, 23.9, 6.3e-08),
    "HS64": (1275, 6720, 0),
    "HS65": (131, 5.23, 0),
    "HS72": (564, 722, 0.00015),
    "HS74": (1225, 5280, 7.2e-05),
    "HS75": (1225, 5280, 7.2e-05),
    "HS78": (322, -0.852, 2.6e-06),
    "HS79": (321, 106, 1.8e-06),
    "HS80": (321, 1, 2.8e-06),
    "HS83": (265, -30000, 0),
    "HS95": (181, 3.72, 24),
    "HS96": (166, 3.92, 64),
    "HS97": (181, 3.72, 24),
    "HS98": (166, 3.92, 120),
    "HS100": (397, 685, 0),
    "HS101": (688, 2390, 0),
    "HS104": (440, 4.14, 0),
    "HS106": (629, 12900, 0),
    "HS107": (1102, 6990, 0),
    "HS113": (581, 28.3, 0),
    "HS114": (651, -931, 2.5e-07),
    "HS116": (656, 121, 0.1),
}


def main() -> None:
    print("2010, Table 4, q = 1.1. The violation is the sum over the constraints, at the point returned.")
    print(f"{'':8}{'ours: evals':>12}{'f':>12}{'violation':>11}{'paper: evals':>16}{'f':>12}{'violation':>11}")
    ours = theirs = 0
    for name, (evaluations, value, violation) in TABLE_4.items():
        case = smooth(name)
        problem = dfo_core.Problem(case.evaluate, case.x0, (case.lower, case.upper), (case.c_lower, case.c_upper))
        result = dfo_core.solve(problem, "dfl", as_published=True)
        excess = np.maximum(np.maximum(case.c_lower - result.constraints, result.constraints - case.c_upper), 0).sum()
        ours, theirs = ours + (excess < 1e-4), theirs + (violation < 1e-4)
        print(f"{name:8}{result.nfev:12}{result.fun:12.4g}{excess:11.1e}{evaluations:16}{value:12.3g}{violation:11.1e}")
    print(f"Violation below 1e-4: ours {ours}, paper {theirs}, of {len(TABLE_4)}")
