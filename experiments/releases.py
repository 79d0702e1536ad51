"""The benchmark's rows beside another version of jaxpc. Two processes take turns on each.

mkdir old && git archive COMMIT jaxpc | tar -x -C old
JAXPC_DATA=... python experiments/releases.py old [ROW ...]
"""

import sys
from pathlib import Path

import benchmark
import workers


def compare_versions(row, folders):
    both = [([__file__, "--serve", row], {"PYTHONPATH": str(each)}) for each in folders]
    for old, new in workers.take_turns(*both):
        print(
            f"{old['title']:72} first {old['first']:5.1f} -> {new['first']:4.1f} s, warm "
            f"{old['warm'] * 1e3:7.2f} -> {new['warm'] * 1e3:7.2f} ms, "
            f"{new['warm'] / old['warm']:.2f}x",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        benchmark.compare = lambda title, ours, *_, **__: workers.serve(title, ours)
        benchmark.PEER_ROWS[sys.argv[2]]()
    else:
        folders, failed = [Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[1]], []
        for row in sys.argv[2:] or benchmark.PEER_ROWS:
            # An old version may crash on a row, as when its program is too large for the compiler.
            try:
                compare_versions(row, folders)
            except ChildProcessError as error:
                failed.append(f"{row}: {error}")
        sys.exit("\n".join(failed) or None)
