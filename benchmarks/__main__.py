"""Accuracy on public data: python -m benchmarks [intervals] [sets] [subjects] [streams]

Without a name it runs all four, which gives the README's figures and draws score_against_seconds.png.
"""

import argparse
import logging
import time

import torch
from threadpoolctl import threadpool_limits

from benchmarks import intervals, sets, streams, subjects

BENCHMARKS = {"intervals": intervals, "sets": sets, "subjects": subjects, "streams": streams}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(BENCHMARKS)}")
names = parser.parse_args().names or list(BENCHMARKS)
for name in names:
    if name not in BENCHMARKS:
        parser.error(f"no benchmark is named {name!r}; choose from {', '.join(BENCHMARKS)}")

# Some runs calibrate on dependent rows on purpose, and MAPIE warns at every step, past any filter.
logging.captureWarnings(True)
logging.disable(logging.WARNING)
torch.set_num_threads(1)
with threadpool_limits(1):
    for name in names:
        print(f"\n## {name.capitalize()}\n", flush=True)
        BENCHMARKS[name].main()
print(f"\nThis took {time.process_time():.0f} seconds of one core.")
