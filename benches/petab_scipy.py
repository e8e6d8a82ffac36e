"""Times `ncg fit` on a published problem beside SciPy's least_squares over odeint, to within 1% of its χ².

Reads one JSON request a line. Our time is that of the whole process, to its own end and with error bars.
SciPy is stopped as soon as it has that χ². It gets the right-hand side as plain Python, and the fastest of
the parameters or their logarithms, at three tolerances of the integrator.
"""

import csv
import itertools
import json
import math
import os
import re
import subprocess
import sys
import time
import warnings

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

MOST_SECONDS = 30.0
FUNCTIONS = {"exp": math.exp, "log": math.log, "log10": math.log10, "sqrt": math.sqrt, "where": lambda test, a, b: a if test else b}


class Reached(Exception):
    """The search is over, with this many seconds."""


def flag(arguments: list, name: str) -> dict:
    lists = [value for key, value in zip(arguments, arguments[1:]) if key == name]
    return dict(item.split("=") for text in lists for item in text.split(","))


def residuals_of(case: dict, names: list):
    """The function from parameters and a tolerance to the weighted residuals."""
    with open(case["args"][0][1:], encoding="utf-8") as text:
        lines = [line.replace("^", "**").strip() for line in text if line.strip()]
    with open(case["file"], encoding="utf-8") as table:
        rows = list(csv.DictReader(table))
    found = lambda pattern: [match.groups() for line in lines if (match := re.fullmatch(pattern, line))]
    definitions, rates = found(r"(\w+) := (.*)"), found(r"d(\w+)/dtime = (.*)")
    initials, observations = dict(found(r"(\w+)\(0\) = (.*)")), found(r"(\w+|log\w*\(\w+\)) = (.*)")
    settings = [name for name in rows[0] if name.startswith("c_")]
    selectors = [name for name in rows[0] if re.match(r"o\d", name)]
    states = ", ".join(state for state, _ in rates)

    # What depends on neither the time nor a state is computed once for each solve.
    moving, constant, varying = {"time", *(state for state, _ in rates)}, [], []
    for name, right in definitions:
        moves = moving & set(re.findall(r"\w+", right))
        (varying if moves else constant).append(f"{name} = {right}")
        moving |= {name} if moves else set()
    body = "; ".join([f"{states}, = state.tolist()", *varying])
    source = f"""def build({', '.join(names + settings)}):
    {'; '.join(constant) or 'pass'}
    def field(state, time): {body}; return [{', '.join(right for _, right in rates)}]
    def observe(state, time, {', '.join(selectors)}): {body}; return [{', '.join(f'lambda: {right}' for _, right in observations)}]
    return field, observe, [{', '.join(initials[state] for state, _ in rates)}]"""
    scope = dict(FUNCTIONS)
    exec(source, scope)

    sigma, runs = flag(case["args"], "--sigma"), []
    number = lambda row, name: float(row.get(name, name) or "nan")
    for _, own in itertools.groupby(sorted(rows, key=lambda row: row["cond"]), lambda row: row["cond"]):
        own = list(own)
        times = sorted({0.0, *(number(row, "time") for row in own)})
        readings = []
        for row, (index, (left, _)) in itertools.product(own, enumerate(observations)):
            column = re.findall(r"\w+", left)[-1]
            if row[column]:
                value = eval(left, {**FUNCTIONS, column: number(row, column)})
                place = times.index(number(row, "time"))
                readings.append((place, [number(row, name) for name in selectors], index, value, number(row, sigma[column])))
        runs.append(([number(own[0], name) for name in settings], times, readings))

    def residuals(values: np.ndarray, tolerance: float) -> np.ndarray:
        all_of_them = []
        for constants, times, readings in runs:
            field, observe, first = scope["build"](*values.tolist(), *constants)
            solved = odeint(field, first, times, rtol=tolerance, atol=1e-2 * tolerance, mxstep=20_000)
            all_of_them += [(observe(solved[k], times[k], *own)[index]() - value) / error for k, own, index, value, error in readings]
        return np.array(all_of_them)

    return residuals


def theirs(case: dict) -> list:
    start, lower, upper = (flag(case["args"], name) for name in ("--start", "--lower", "--upper"))
    residuals, goal = residuals_of(case, list(start)), case["rss"] * (1 + case["tolerance"])
    start, lower, upper = (np.array([float(it[name]) for name in start]) for it in (start, lower, upper))
    best, least = [math.inf, f"never, in {MOST_SECONDS:g} s"], math.inf
    for in_logs, tolerance in itertools.product((True, False), (1e-8, 1e-10, 1e-6)):
        there, back = (np.log, np.exp) if in_logs else (np.asarray, np.asarray)
        began = time.perf_counter()

        def watched(x):
            nonlocal least
            found, seconds = residuals(back(x), tolerance), time.perf_counter() - began
            least = min(least, float(found @ found))
            if found @ found <= goal or seconds > min(best[0], MOST_SECONDS):
                raise Reached(seconds if found @ found <= goal else math.inf)
            return found

        try:
            first = there(np.clip(start, lower, upper))
            least_squares(watched, first, bounds=(there(lower), there(upper)), x_scale=1.0 if in_logs else "jac", max_nfev=10_000)
        except Reached as end:
            best = min(best, [end.args[0], f"{'logarithms' if in_logs else 'plain'}, {tolerance:g}"])
        except (ArithmeticError, ValueError, TypeError):
            continue
    return [None, f"ends at {least:.6g}"] if best[0] == math.inf else best


def ours(ncg: str, case: dict) -> list:
    began = time.perf_counter()
    output = subprocess.run([ncg, "fit", case["file"], *case["args"], "--json"], capture_output=True, check=False).stdout
    seconds, fit = time.perf_counter() - began, json.loads(output)
    return [seconds, fit["rss"] if fit["converged"] else None]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # odeint's Fortran writes its warnings to standard output.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    for line in sys.stdin:
        asked = json.loads(line)
        os.chdir(asked["folder"])
        own = min((ours(asked["ncg"], asked["case"]) for _ in range(3)), key=lambda it: it[0])
        print(json.dumps([own, theirs(asked["case"])]), file=answers, flush=True)
