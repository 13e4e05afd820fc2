"""Learn from one more day's file: python examples/daily_job.py MODEL FILE LABEL

The model is first scored on the new day, which it has not seen, and then goes on learning from it.
"""

import sys
from pathlib import Path

import streamhash as sh

path, today, label = sys.argv[1:]
if Path(path).exists():
    yesterday = sh.load_model(path)
    print(f"yesterday's model scores {yesterday.score(today):.3f} on {today}")
    model = sh.train(today, init=yesterday)
else:
    model = sh.train(today, label=label)
model.save(path)  # the file is replaced whole or not at all
print(f"the model has now learned from {model.rows:,} rows")
