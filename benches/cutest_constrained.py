"""Serves the constrained CUTEst problems, as S2MPJ translates them, and runs SLSQP and AUGLAG on them.

A problem's rows are its loss, its equalities h = 0 and its inequalities g <= 0. One request a line on
standard input, one answer a line on standard output:
  list                    the sorted names
  load NAME               the numbers of equalities and inequalities, the start, the lower and the upper bounds;
                          or nothing if the problem is too large
  eval X...               the rows, then the place and the value of each element of their Jacobian that is not 0
  peer SOLVER BUDGET X... 1 if it claims convergence, 0 if it fails and -1 if the budget ends it; the end point;
                          then the loss and the violation of each evaluation
"""

import importlib
import itertools
import sys
import warnings
from pathlib import Path

from cutest import CALLS_PER_EVALUATION, LARGEST_SOURCE, MOST_TERMS, OutOfBudget, names, within_budget

import nlopt
import numpy as np
import scipy.optimize

# Of the settings that were tried on the tuning problems, each peer solves the most with these.
SLSQP_TOLERANCE = 1e-12
AUGLAG_FEASIBILITY = 1e-8
AUGLAG_INNER_TOLERANCE = 1e-10
AUGLAG_TOLERANCE = 1e-14


def entry(problem, table: str, index: int):
    """S2MPJ leaves out a table, its end, or an entry, where the default holds."""
    values = getattr(problem, table, ())
    return values[index] if index < len(values) else None


class Problem:
    """Sums S2MPJ's groups and elements itself, since S2MPJ's sparse matrices take ten times as long."""

    def __init__(self, source):
        source.getglobs()
        self.source, self.lower, self.upper = source, np.ravel(source.xlower), np.ravel(source.xupper)
        self.start = np.clip(np.ravel(source.x0).astype(float), self.lower, self.upper)
        self.of_loss = len(getattr(source, "objgrps", ()))
        groups = [int(it) for it in (*getattr(source, "objgrps", ()), *source.congrps)]
        self.linear = np.zeros((len(groups), source.n))
        self.constants = np.array([np.asarray(entry(source, "gconst", it) or 0.0).item() for it in groups], dtype=float)
        self.divisors = np.array([np.asarray(entry(source, "gscale", it) or 1.0).item() for it in groups], dtype=float)
        self.elements, self.functions = {}, []
        for row, group in enumerate(groups):
            if hasattr(source, "A") and group < source.A.shape[0]:
                self.linear[row, : source.A.shape[1]] = source.A[[group], :].toarray()
            members, weights = entry(source, "grelt", group), entry(source, "grelw", group)
            for place, element in enumerate(() if members is None else members):
                self.elements.setdefault(int(element), []).append((row, 1.0 if weights is None else float(weights[place])))
            if entry(source, "grftype", group) not in (None, "TRIVIAL"):
                self.functions.append((row, getattr(source, source.grftype[group]), group))
        self.variables = {it: np.array(list(source.elvar[it]), dtype=int) for it in self.elements}
        self.hessian = source.H.toarray() if hasattr(source, "H") else None

        low, high = np.ravel(source.clower), np.ravel(source.cupper)
        kinds = [low == high, (low != high) & np.isfinite(high), (low != high) & np.isfinite(low)]
        self.chosen = np.concatenate([np.flatnonzero(kind) for kind in kinds])
        self.signs = np.concatenate([np.full(kind.sum(), sign) for kind, sign in zip(kinds, (1.0, 1.0, -1.0))])
        self.sides = np.concatenate([side[kind] for kind, side in zip(kinds, (low, high, low))])
        self.equalities = int(kinds[0].sum())

    def groups(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        source, values, slopes = self.source, self.linear @ x - self.constants, self.linear.copy()
        for element, uses in self.elements.items():
            variables = self.variables[element]
            value, slope = getattr(source, source.elftype[element])(source, 2, x[variables, None], element)
            for row, weight in uses:
                values[row] += weight * np.asarray(value).item()
                np.add.at(slopes[row], variables, weight * np.ravel(slope))
        for row, function, group in self.functions:
            values[row], slope = (np.asarray(it).item() for it in function(source, 2, values[row], group))
            slopes[row] *= slope
        return values / self.divisors, slopes / self.divisors[:, None]

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their Jacobian."""
        try:
            values, slopes = self.groups(x)
        except (ArithmeticError, ValueError, TypeError):
            return np.full(1 + len(self.chosen), np.nan), np.zeros((1 + len(self.chosen), len(x)))
        loss, gradient = values[: self.of_loss].sum(), slopes[: self.of_loss].sum(axis=0)
        if self.hessian is not None:
            product = self.hessian @ x
            loss, gradient = loss + 0.5 * x @ product, gradient + product
        rows = self.of_loss + self.chosen
        return np.append(loss, self.signs * (values[rows] - self.sides)), np.vstack([gradient, self.signs[:, None] * slopes[rows]])

    def check(self, x: np.ndarray) -> None:
        """Compares with S2MPJ's own sums."""
        has_loss = self.of_loss or self.hessian is not None
        loss, gradient = self.source.fgx(x) if has_loss else (0.0, np.zeros(len(x)))
        values, slopes = self.source.cJx(x)
        expected = np.append(loss, self.signs * (np.ravel(values)[self.chosen] - self.sides))
        jacobian = np.vstack([np.ravel(gradient), self.signs[:, None] * slopes.toarray()[self.chosen]])
        for ours, theirs in zip(self.evaluate(x), (expected, jacobian)):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9 * (1.0 + np.nanmax(np.abs(theirs))))

    def violation(self, rows: np.ndarray) -> float:
        return np.max([0.0, *np.abs(rows[1 : 1 + self.equalities]), *rows[1 + self.equalities :]])


def load(name: str) -> Problem | None:
    module = importlib.import_module(name)
    if Path(module.__file__).stat().st_size > LARGEST_SOURCE:
        return None
    source = getattr(module, name)()
    if sum(len(getattr(source, it, ())) for it in ("objgrps", "congrps", "elftype")) > MOST_TERMS:
        return None
    problem = Problem(source)
    problem.check(problem.start)
    return problem


def slsqp(problem: Problem, evaluate, start: np.ndarray, budget: int) -> tuple[bool, np.ndarray]:
    def constraint(kind: str, rows: slice, sign: float) -> dict:
        return {"type": kind, "fun": lambda x: sign * evaluate(x)[0][rows], "jac": lambda x: sign * evaluate(x)[1][rows]}

    # SLSQP refuses these, but SciPy 1.17 corrupts its heap first.
    if problem.equalities > len(start):
        evaluate(start)
        return False, start
    split = 1 + problem.equalities
    result = scipy.optimize.minimize(
        lambda x: evaluate(x)[0][0],
        start,
        jac=lambda x: evaluate(x)[1][0].copy(),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=[constraint("eq", slice(1, split), 1.0), constraint("ineq", slice(split, None), -1.0)],
        options={"ftol": SLSQP_TOLERANCE, "maxiter": budget},
    )
    return result.success, result.x


def auglag_optimizer(evaluate, lower, upper, equalities: int, constraints: int, history: int, tolerance: float) -> nlopt.opt:
    def loss(x, gradient):
        rows, jacobian = evaluate(x)
        gradient[:] = jacobian[0] if gradient.size else ()
        return rows[0]

    def constraint(chosen: slice):
        def fill(values, x, gradients):
            rows, jacobian = evaluate(x)
            values[:] = rows[chosen]
            if gradients.size:
                gradients[:] = jacobian[chosen]

        return fill

    inner, outer = nlopt.opt(nlopt.LD_LBFGS, len(lower)), nlopt.opt(nlopt.AUGLAG, len(lower))
    inner.set_vector_storage(history)
    inner.set_ftol_rel(tolerance)
    outer.set_local_optimizer(inner)
    outer.set_xtol_rel(AUGLAG_TOLERANCE)
    outer.set_lower_bounds(lower)
    outer.set_upper_bounds(upper)
    outer.set_min_objective(loss)
    if equalities:
        outer.add_equality_mconstraint(constraint(slice(1, 1 + equalities)), [AUGLAG_FEASIBILITY] * equalities)
    if constraints > equalities:
        outer.add_inequality_mconstraint(constraint(slice(1 + equalities, None)), [AUGLAG_FEASIBILITY] * (constraints - equalities))
    return outer


def auglag(problem: Problem, evaluate, start: np.ndarray, budget: int) -> tuple[bool, np.ndarray]:
    sizes = problem.equalities, len(problem.chosen)
    optimizer = auglag_optimizer(evaluate, problem.lower, problem.upper, *sizes, 100, AUGLAG_INNER_TOLERANCE)
    try:
        return True, optimizer.optimize(start)
    except (nlopt.RoundoffLimited, nlopt.runtime_error):
        return False, start


def run_peer(problem: Problem, solver: str, budget: int, start: np.ndarray) -> list[float]:
    trace = []

    def record(x):
        rows, jacobian = problem.evaluate(x)
        trace.append((rows[0], problem.violation(rows)))
        return rows, jacobian

    evaluate = within_budget(record, budget, 6 * CALLS_PER_EVALUATION * budget)
    try:
        claim, end = {"SLSQP": slsqp, "AUGLAG": auglag}[solver](problem, evaluate, start, budget)
    except OutOfBudget:
        claim, end = -1, start
    return [float(claim), *end, *itertools.chain(*trace)]


def serve() -> None:
    warnings.simplefilter("ignore")
    answers, sys.stdout = sys.stdout, sys.stderr
    problem = None
    for line in sys.stdin:
        match line.split():
            case ["list"]:
                answer = sorted(names("l") + names("n"))
            case ["load", name]:
                problem, answer = load(name), []
                if problem:
                    counts = [problem.equalities, len(problem.chosen) - problem.equalities]
                    answer = [*counts, *problem.start, *problem.lower, *problem.upper]
            case ["eval", *x]:
                rows, jacobian = problem.evaluate(np.array(x, dtype=float))
                places = np.flatnonzero(jacobian)
                answer = [*rows.tolist(), *itertools.chain(*zip(places.tolist(), jacobian.flat[places].tolist()))]
            case ["peer", solver, budget, *x]:
                answer = run_peer(problem, solver, int(budget), np.array(x, dtype=float))
        print(*answer, file=answers, flush=True)


if __name__ == "__main__":
    serve()
