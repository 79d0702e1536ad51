"""Times functions that each need a new process. They take turns, to meet the same noise."""

import json
import os
import statistics
import subprocess
import sys

import jax
import measure
import numpy as np

ROUNDS, SECONDS = 7, 0.15


def serve(title, function, report=False):
    """In a worker: times a first call and then warm ones, whenever `take_turns` asks."""
    input("ready\n")
    seconds, result = measure.timed(function)
    arrays = [np.ravel(each).tolist() for each in jax.tree.leaves(result) if report]
    first = {"title": title, "first": seconds, "bytes": measure.resident_bytes(), "result": arrays}
    print(json.dumps(first), flush=True)
    for _ in range(ROUNDS):
        input()
        print(measure.medians(function, seconds=SECONDS, rounds=1)[0], flush=True)


def take_turns(*workers):
    """For each function that the workers serve, all their measurements.

    Args:
        workers: Each is a script with its arguments, and what to add to its environment.
    """
    processes = []
    for arguments, environment in workers:
        processes.append(
            subprocess.Popen(
                [sys.executable, *arguments],
                env=os.environ | environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        )
        # One that is still starting would slow down another's first call.
        processes[-1].stdout.readline()
    while all(found := [_answer(each) for each in processes]):
        rounds = [[_answer(each) for each in processes] for _ in range(ROUNDS)]
        warm = map(statistics.median, zip(*rounds, strict=True))
        yield [first | {"warm": seconds} for first, seconds in zip(found, warm, strict=True)]
        for each in processes:
            each.stdout.readline()
    # Without its input, a worker that is still waiting for a turn ends.
    for each in processes:
        each.stdin.close()
    if any(codes := [each.wait() for each in processes]):
        raise ChildProcessError(f"A worker failed. The exit codes are {codes}.")


def _answer(process):
    """The worker's next result, or None once it has no more."""
    try:
        os.write(process.stdin.fileno(), b"\n")
    except BrokenPipeError:
        return None
    return json.loads(process.stdout.readline() or "null")
