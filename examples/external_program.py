"""An external program as the black box, with workers, a time-out and a journal.

Run it twice: the second run replays the first.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_dfo

PROGRAM = Path(__file__).with_name("beam_program.py").resolve()


def analyse(section: np.ndarray) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:  # each run has its own, because several go on at once
        given, answer = Path(folder, "in.json"), Path(folder, "out.json")
        given.write_text(json.dumps(section.tolist()))
        subprocess.run([sys.executable, PROGRAM, given, answer], check=True)
        return json.loads(answer.read_text())


m = pyo.ConcreteModel()
m.width = pyo.Var(bounds=(2, 10), initialize=3)
m.height = pyo.Var(bounds=(2, 20), initialize=8)
m.analyse = pyomo_dfo.BlackBox(analyse, outputs=3)
area, stress, deflection = m.analyse(m.width, m.height)
m.mass = pyo.Objective(expr=area)
m.strong = pyo.Constraint(expr=stress <= 12)
m.stiff = pyo.Constraint(expr=deflection <= 3.6)

options = {"workers": 2, "eval_timeout": 3, "journal": "beam.jsonl"}
results = pyo.SolverFactory("dfn_con").solve(m, tee=True, options=options)
print(f"width {m.width.value:.3f}, height {m.height.value:.3f}, area {results.result.fun:.3f}")
