"""Serves the CUTEst unconstrained problems, as S2MPJ translates them, and runs the Python peers.

One request a line on standard input, one answer a line on standard output:
  list                    the names, sorted
  load NAME               seconds for an evaluation, then the start
  eval X...               the loss, then the gradient
  peer SOLVER BUDGET X... 1 if it claims convergence, the end point, then the loss of each evaluation
"""

import csv
import importlib
import importlib.util
import os
import sys
import time
import warnings
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pycgdescent
import scipy.optimize

S2MPJ = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs" / "s2mpj"
sys.path += [str(S2MPJ / "src"), str(S2MPJ / "src" / "python_problems")]

# Tight enough that no peer stops short of the common target by its own tolerance.
GRADIENT_TOLERANCE = 1e-10


class OutOfBudget(Exception):
    pass


def names() -> list[str]:
    with open(next(S2MPJ.glob("probinfo*.csv")), newline="") as table:
        rows = csv.DictReader(table)
        return sorted(row["problem_name"] for row in rows if row["ptype"] == "u" and int(row["dim"]) <= 1000)


def evaluate(problem, x: np.ndarray) -> tuple[float, np.ndarray]:
    try:
        loss, gradient = problem.fgx(np.array(x).reshape(-1, 1))
        return float(np.squeeze(loss)), np.asarray(gradient, dtype=float).ravel()
    except (ArithmeticError, ValueError, TypeError):
        return np.nan, np.full(len(x), np.nan)


def run_peer(problem, solver: str, budget: int, start: np.ndarray) -> list[float]:
    losses, last = [], {}

    def both(x):
        """A value and a gradient at one point count as one evaluation."""
        if last.get("x") != x.tobytes():
            if len(losses) >= budget:
                raise OutOfBudget
            last.update(x=x.tobytes(), result=evaluate(problem, x))
            losses.append(last["result"][0])
        return last["result"][0], last["result"][1].copy()

    def fill(gradient, x):
        loss, gradient[:] = both(x)
        return loss

    def fill_gradient(gradient, x):
        fill(gradient, x)

    try:
        if solver == "CG_DESCENT":
            result = pycgdescent.minimize(lambda x: both(x)[0], start, jac=fill_gradient, funjac=fill, tol=GRADIENT_TOLERANCE)
        else:
            options = {"gtol": GRADIENT_TOLERANCE, "maxiter": budget}
            if solver == "L-BFGS-B":
                options.update(ftol=0.0, maxcor=100, maxls=50)
            result = scipy.optimize.minimize(both, start, jac=True, method=solver, options=options)
        return [float(result.success), *result.x, *losses]
    except OutOfBudget:
        return [0.0, *start, *losses]


def serve() -> None:
    warnings.simplefilter("ignore")
    answers, sys.stdout = sys.stdout, sys.stderr
    problem = None
    for line in sys.stdin:
        match line.split():
            case ["list"]:
                answer = names()
            case ["load", name]:
                problem = getattr(importlib.import_module(name), name)()
                start, times = np.asarray(problem.x0, dtype=float).ravel(), []
                while len(times) < 5 and sum(times) < 0.1:
                    began = time.process_time()
                    evaluate(problem, start)
                    times.append(time.process_time() - began)
                answer = [min(times), *start]
            case ["eval", *x]:
                loss, gradient = evaluate(problem, np.array(x, dtype=float))
                answer = [loss, *gradient]
            case ["peer", solver, budget, *x]:
                answer = run_peer(problem, solver, int(budget), np.array(x, dtype=float))
        print(*answer, file=answers, flush=True)


if __name__ == "__main__":
    serve()
