"""Renew a fraud model: python examples/daily_job.py LIVE_MODEL NEW_ROWS LATER_ROWS

Both files have their labels. The live model goes on learning from the first, and is replaced only
if the result is not clearly worse on the second, which neither of them has seen. The exit status is
3 if the rows have drifted or the new model is worse, and the live model then stays as it is.
"""

import subprocess
import sys
from pathlib import Path

import streamhash as sh

live, new_rows, later_rows = map(Path, sys.argv[1:])
model = sh.load_model(live)
if drift := model.drift(new_rows):
    for change in drift:
        print("{column} is {kind}: {now} now, and {training} in training".format(**change))
    sys.exit(3)

# Where positives are rare, accuracy says nothing. These say what the alerts were worth.
found = model.evaluate(new_rows)
print("the live model had precision {precision:.2f} and recall {recall:.2f}".format(**found))

candidate = live.with_suffix(".new.npz")
sh.train(new_rows, init=model).save(candidate)  # which keeps the threshold
gate = [sys.executable, "-m", "streamhash", "compare", candidate, live, "--test", later_rows]
if status := subprocess.run(gate, check=False).returncode:
    sys.exit(status)
candidate.replace(live)
print(f"the live model has now learned from {sh.load_model(live).rows:,} rows")
