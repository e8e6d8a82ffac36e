"""The peers of `bench regression`: a loop over curve_fit beside the whole `ncg` process, and scipy.odr.

Reads one JSON request a line. Each time is the least of three runs, without Python's own start and imports.
"""

import json
import subprocess
import sys
import time
import warnings

import numpy as np
import sympy
from scipy.optimize import curve_fit

warnings.simplefilter("ignore")
from scipy import odr  # noqa: E402


def ours(request: dict, flags: list) -> tuple:
    command = [request["ncg"], "fit", request["file"], request["formula"], "--each", "well", *flags]
    began = time.perf_counter()
    subprocess.run(command, capture_output=True, check=False)
    seconds = time.perf_counter() - began
    fits = json.loads(subprocess.run([*command, "--json"], capture_output=True, check=False).stdout)["fits"]
    return seconds, [fit["rss"] if fit["converged"] else 1e300 for fit in fits]


def looped(request: dict) -> tuple:
    names, start = zip(*request["start"])
    model = eval(f"lambda x, {', '.join(names)}: {request['formula'].split('=')[1]}")
    began = time.perf_counter()
    table = np.loadtxt(request["file"], delimiter=",", skiprows=1, usecols=(1, 2))
    curves = table.reshape(-1, request["rows"], 2).transpose(0, 2, 1)
    found = []
    for x, y in curves:
        try:
            found.append(curve_fit(model, x, y, p0=start)[0])
        except RuntimeError:
            found.append(start)
    seconds = time.perf_counter() - began
    sums = [np.sum((model(x, *values) - y) ** 2) for (x, y), values in zip(curves, found)]
    return seconds, np.nan_to_num(sums, nan=1e300).tolist()


def orthogonal(request: dict) -> list:
    """With exact derivatives or with differences, whichever is faster."""
    names, start = zip(*request["start"])
    x, parameters = sympy.Symbol("x"), sympy.symbols(names)
    right = sympy.sympify(request["formula"].split("=")[1])

    def compiled(expressions: list):
        function = sympy.lambdify([parameters, x], expressions, cse=True)
        return lambda values, at: np.squeeze(np.broadcast_arrays(*function(values, at), at)[:-1])

    value, by_parameters, by_x = map(compiled, ([right], [right.diff(p) for p in parameters], [right.diff(x)]))
    data = odr.RealData(np.array(request["x"]), np.array(request["y"]), sx=request["sigma"], sy=request["sigma"])

    def run(is_exact: bool) -> list:
        began = time.perf_counter()
        model = odr.Model(value, fjacb=by_parameters, fjacd=by_x) if is_exact else odr.Model(value)
        problem = odr.ODR(data, model, beta0=start)
        problem.set_job(deriv=3 if is_exact else 0)
        found = problem.run()
        return [time.perf_counter() - began, found.beta.tolist(), np.sqrt(np.diag(found.cov_beta)).tolist()]

    return min(run(is_exact) for is_exact in [True, False] * 3)


def plate(request: dict) -> list:
    start = ",".join(f"{name}={value}" for name, value in request["start"])
    runs = [lambda: ours(request, ["--start", start]), lambda: ours(request, []), lambda: looped(request)]
    return [min(run() for _ in range(3)) for run in runs]


if __name__ == "__main__":
    for line in sys.stdin:
        asked = json.loads(line)
        print(json.dumps(plate(asked) if "ncg" in asked else orthogonal(asked)), flush=True)
