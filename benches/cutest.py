"""Serves the CUTEst problems, as S2MPJ translates them, and runs the Python peers.

One request a line on standard input, one answer a line on standard output:
  list KIND               the sorted names of those with no constraints (u), or with bounds alone (b)
  load NAME               the start, or nothing if the problem is too slow
  bounds                  the lower bounds, then the upper ones
  eval X...               the loss, then the gradient
  peer SOLVER BUDGET X... 1 if it claims convergence, the end point, then the loss of each evaluation
"""

import csv
import functools
import importlib
import importlib.util
import itertools
import os
import sys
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

# Ends a search that asks for one point for ever.
CALLS_PER_EVALUATION = 10

# Problems are chosen by size, not by the clock, so that every machine runs the same ones. The long
# sources are tables of thousands of terms, which take a minute to load.
MOST_TERMS = 200
LARGEST_SOURCE = 100_000


class OutOfBudget(Exception):
    pass


class Rows:
    """A sparse matrix that remembers its rows. S2MPJ spends most of its time slicing them anew."""

    def __init__(self, matrix):
        self.shape = matrix.shape
        self.rows = [Row(row) for row in matrix.toarray()]

    def __getitem__(self, index):
        return self.rows[index[0]]


class Row:
    def __init__(self, values: np.ndarray):
        self.T, self.toarray = self, lambda: values[:, None]


compiled = functools.cache(lambda source: compile(source, "<s2mpj>", "eval"))


def eval_compiled(source: str):
    """Stands in for S2MPJ's `eval`, which compiles a call for each element of each evaluation."""
    caller = sys._getframe(1)
    return eval(compiled(source), caller.f_globals, caller.f_locals)


def load(name: str):
    """The problem, or None if it is unconstrained and has too many terms to evaluate thousands of times."""
    module, has_bounds = importlib.import_module(name), name in names("b")
    if not has_bounds and Path(module.__file__).stat().st_size > LARGEST_SOURCE:
        return None
    problem = getattr(module, name)()
    if not has_bounds and len(getattr(problem, "objgrps", ())) + len(getattr(problem, "elftype", ())) > MOST_TERMS:
        return None
    lower, upper = np.ravel(problem.xlower), np.ravel(problem.xupper)
    problem.bounds = scipy.optimize.Bounds(lower, upper) if has_bounds else None
    start = np.asarray(problem.x0, dtype=float).ravel()
    problem.start = start = np.clip(start, lower, upper) if has_bounds else start
    sys.modules["s2mpjlib"].eval = eval
    expected = evaluate(problem, start)
    sys.modules["s2mpjlib"].eval = eval_compiled
    if hasattr(problem, "A"):
        problem.A = Rows(problem.A)
    np.testing.assert_equal(evaluate(problem, start), expected)
    return problem


@functools.cache
def names(kind: str) -> list[str]:
    with open(next(S2MPJ.glob("probinfo*.csv")), newline="") as table:
        rows = csv.DictReader(table)
        return sorted(row["problem_name"] for row in rows if row["ptype"] == kind and int(row["dim"]) <= 1000)


def evaluate(problem, x: np.ndarray) -> tuple[float, np.ndarray]:
    try:
        loss, gradient = problem.fgx(np.array(x).reshape(-1, 1))
        return float(np.squeeze(loss)), np.asarray(gradient, dtype=float).ravel()
    except (ArithmeticError, ValueError, TypeError):
        return np.nan, np.full(len(x), np.nan)


def within_budget(function, budget: int, most_calls: int):
    """Raises OutOfBudget beyond `budget` evaluations. Calls in a row at one point count as one."""
    last, calls, evaluations = {}, itertools.count(), itertools.count()

    def counted(x: np.ndarray):
        if next(calls) > most_calls:
            raise OutOfBudget
        if last.get("x") != x.tobytes():
            if next(evaluations) >= budget:
                raise OutOfBudget
            last.update(x=x.tobytes(), result=function(x))
        return last["result"]

    return counted


def run_peer(problem, solver: str, budget: int, start: np.ndarray) -> list[float]:
    losses = []

    def record(x):
        loss, gradient = evaluate(problem, x)
        losses.append(loss)
        return loss, gradient

    counted = within_budget(record, budget, CALLS_PER_EVALUATION * budget)

    def both(x):
        loss, gradient = counted(x)
        return loss, gradient.copy()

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
            result = scipy.optimize.minimize(both, start, jac=True, method=solver, bounds=problem.bounds, options=options)
        return [float(result.success), *result.x, *losses]
    except OutOfBudget:
        return [0.0, *start, *losses]


def serve() -> None:
    warnings.simplefilter("ignore")
    answers, sys.stdout = sys.stdout, sys.stderr
    problem = None
    for line in sys.stdin:
        match line.split():
            case ["list", kind]:
                answer = names(kind)
            case ["load", name]:
                problem = load(name)
                answer = [] if problem is None else problem.start
            case ["bounds"]:
                answer = [] if problem.bounds is None else [*problem.bounds.lb, *problem.bounds.ub]
            case ["eval", *x]:
                loss, gradient = evaluate(problem, np.array(x, dtype=float))
                answer = [loss, *gradient]
            case ["peer", solver, budget, *x]:
                answer = run_peer(problem, solver, int(budget), np.array(x, dtype=float))
        print(*answer, file=answers, flush=True)


if __name__ == "__main__":
    serve()
