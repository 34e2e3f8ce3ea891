"""Tables 1 and 2 of Liuzzi, Lucidi and Sciandrone (2006).

The row "wong 3" lies below the known optimum, and is left out.
"""

from __future__ import annotations

import numpy as np
from problems.minimax_table import problems

import dfo_core

# problem: evaluations, known optimum, Δ
TABLE_1 = {
    "crescent": (160, 0, 0.003061),
    "polak 1": (106, 2.718, 7.654e-09),
    "lq": (343, -1.414, 0.001158),
    "mifflin 1": (65, -1, 0),
    "mifflin 2": (188, -1, 0.001009),
    "charconn 1": (118, 1.952, 0.0004631),
    "charconn 2": (208, 2, 0.001153),
    "demy-malo": (84, -3, 0),
    "ql": (132, 7.2, 0.0003575),
    "hald-mad. 1": (170, 0, 0.01582),
    "rosen": (368, -44, 0.001347),
    "hald-mad. 2": (471, 0.000122, 0.006055),
    "polak 2": (285, 54.59, 0.0001134),
    "maxq": (1858, 0, 0),
    "maxl": (891, 0, 0),
    "goffin": (2045, 0, 0),
    "polak 6.1": (131, 1.952, 0.000476),
    "polak 6.2": (692, 0, 2.384e-09),
    "polak 6.3": (2055, 0.002637, 0.003607),
    "polak 6.4": (1105, 0.00265, 0.006499),
    "polak 6.5": (1890, 0.00265, 0.006515),
    "polak 6.6": (374, 0.0045, 0.002022),
    "polak 6.7": (335, 0.004505, 0.002624),
    "polak 6.8": (369, 0.004505, 0.002746),
    "polak 6.9": (91, 0, 0.1162),
    "polak 6.10": (129, 0.1782, 0.0001625),
    "polak 6.11": (136, 0.1783, 6.206e-05),
    "polak 6.12": (153, 0.1784, 2.368e-05),
    "polak 6.13": (153, 0.1784, 1.464e-05),
    "polak 6.14": (3452, 0, 3.433e-09),
    "polak 6.15": (6891, 0, 3.433e-09),
    "polak 6.16": (3452, 0, 5.364e-09),
    "polak 6.17": (7233, 0, 1.023e-08),
    "mad 1": (43, -0.3897, 5.878e-05),
    "mad 2": (42, -0.3304, -9.735e-10),
    "mad 4": (72, -0.4489, 4.601e-07),
    "wong 2": (236, 24.31, 0.03609),
}
# version: its options, and the paper's counts on all 38 problems
TABLE_2 = {
    "DF": ({}, (23, 14, 1)),
    "DF mod1": ({"smoothing": 0}, (14, 12, 12)),
    "DF mod2": ({"fixed_smoothing": True}, (16, 16, 6)),
    "DF mod3": ({"fixed_smoothing": True, "smoothing": 1e-2}, (21, 14, 3)),
}


def error(name: str, value: float) -> float:
    """The paper's Δ."""
    optimum = TABLE_1[name][1]
    return (value - optimum) / (1 + abs(optimum))


def main() -> None:
    table = problems()
    print("2006, Table 1. The last column checks our statement of each problem: it is Δ in the default mode.")
    print(f"{'':12}{'ours: evals':>12}{'Δ':>10}{'paper: evals':>16}{'Δ':>10}{'check':>10}")
    for name, (evaluations, _, delta) in TABLE_1.items():
        result, check = (dfo_core.solve(table[name], "df_minimax", as_published=mode) for mode in (True, False))
        ours, checked = error(name, result.fun), error(name, check.fun)
        print(f"{name:12}{result.nfev:12}{ours:10.1e}{evaluations:16}{delta:10.1e}{checked:10.0e}")
    print(f"\n2006, Table 2: problems with Δ < 1e-3 / below 0.1 / the rest; ours of {len(table)}, the paper's of 38")
    for version, (options, theirs) in TABLE_2.items():
        runs = {
            name: dfo_core.solve(problem, "df_minimax", as_published=True, **options) for name, problem in table.items()
        }
        ours = np.histogram([error(name, run.fun) for name, run in runs.items()], [-np.inf, 1e-3, 0.1, np.inf])[0]
        print(f"{version:9} ours {' / '.join(map(str, ours)):14} paper {' / '.join(map(str, theirs))}")
