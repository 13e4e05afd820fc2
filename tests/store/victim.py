"""Run a job that is killed at a given change to the file system.

Reads `[inputs, output, mode, step]` lines. For each it forks, so that kernels load only once, and
prints whether the child was killed before it finished.
"""

import json
import os
import signal
import sys

import streamhash as sh
from streamhash.store import writer
from tests.helpers import hash_in_blocks

HASHER = sh.MinHasher(200)
BLOCK_BYTES = 20_000


def die_at(step):
    def hook(event, arguments):
        nonlocal step
        creates = event == "open" and arguments[2] & os.O_CREAT
        if creates or event in ("os.rename", "os.mkdir", "os.remove", "os.rmdir"):
            step -= 1
            if step < 0:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


if __name__ == "__main__":
    writer.COMMIT_SECONDS = 0
    for batch in sh.read_libsvm(sys.argv[1]):
        HASHER.hash(batch)
    for line in sys.stdin:
        inputs, output, mode, step = json.loads(line)
        if not (child := os.fork()):
            die_at(step)
            hash_in_blocks(inputs, output, HASHER, BLOCK_BYTES, mode)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
