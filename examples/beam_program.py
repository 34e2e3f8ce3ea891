"""The external program of external_program.py: reads a beam's section from a file, and writes its response."""

import json
import sys
import time
from pathlib import Path

if len(sys.argv) != 3:
    sys.exit("This is the simulator of external_program.py: run that, or give an input and an output file.")
width, height = json.loads(Path(sys.argv[1]).read_text())
if height > 3.2 * width:
    time.sleep(3600)  # the mesher hangs on slender sections
Path(sys.argv[2]).write_text(json.dumps([width * height, 600 / (width * height**2), 900 / (width * height**3)]))
