"""Times SciPy's least_squares with an exact Jacobian and tolerances of 1e-15.

Reads one JSON problem a line, and answers with the seconds and the estimates of each method.
"""

import json
import sys
import time
import warnings

import numpy as np
import sympy
from scipy.optimize import least_squares


def solve(problem: dict) -> list:
    left, right = problem["formula"].translate(str.maketrans("[]", "()")).replace("arctan", "atan").split("=")
    residual = sympy.sympify(f"({right}) - ({left})")
    parameters, columns = sympy.symbols(problem["names"]), sympy.symbols(problem["columns"])
    value = sympy.lambdify(parameters + columns, residual, cse=True)
    slopes = sympy.lambdify(parameters + columns, [residual.diff(p) for p in parameters], cse=True)
    data = np.array(problem["data"])

    def jacobian(x):
        matrix = np.empty((data.shape[1], len(x)))
        for k, column in enumerate(slopes(*x, *data)):
            matrix[:, k] = column
        return matrix

    answers = []
    for method in ("trf", "lm"):
        times = []
        for _ in range(5):
            began = time.perf_counter()
            result = least_squares(
                lambda x: value(*x, *data), problem["start"], jacobian, method=method,
                ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=10_000,
            )
            times.append(time.perf_counter() - began)
        answers.append([min(times), np.nan_to_num(result.x).tolist()])
    return answers


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(solve(json.loads(line))), flush=True)
