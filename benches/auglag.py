"""Runs NLopt's AUGLAG over L-BFGS once, on a closure in the calling program. Vectors pass through a file.

The first line of standard input has the numbers of equalities and of all constraints, the history, the inner tolerance and the file,
which holds the start and the lower and upper bounds. For each evaluation this writes the point there, prints the seconds that NLopt has taken
since the last, and waits for a line. The file then holds the loss and the constraints, and their gradients. An empty line ends the run.
"""

import sys
import time

import nlopt
import numpy as np

from cutest_constrained import auglag_optimizer


def main() -> None:
    equalities, constraints, history, tolerance, path = input().split(maxsplit=4)
    start, lower, upper = np.fromfile(path).reshape(3, -1)
    rows, last = 1 + int(constraints), {"x": None, "seconds": 0.0, "left": time.perf_counter()}

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        last["seconds"] += time.perf_counter() - last["left"]
        if not np.array_equal(x, last["x"]):
            x.tofile(path)
            print(last["seconds"], flush=True)
            sys.stdin.readline()
            answer = np.fromfile(path)
            last.update(x=x.copy(), seconds=0.0, result=(answer[:rows], answer[rows:].reshape(rows, -1)))
        last["left"] = time.perf_counter()
        return last["result"]

    optimizer = auglag_optimizer(evaluate, lower, upper, int(equalities), int(constraints), int(history), float(tolerance))
    try:
        optimizer.optimize(start)
    except (nlopt.RoundoffLimited, nlopt.runtime_error):
        pass
    print(flush=True)


if __name__ == "__main__":
    main()
