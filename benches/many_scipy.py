"""The peers of `bench many`: least_squares with a sparse Jacobian, and a loop over curve_fit beside the whole `ncg` process.

Reads one JSON request a line. Each time is the least of three runs, without Python's own start and imports.
"""

import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np
from scipy.optimize import curve_fit, least_squares
from scipy.sparse import csr_matrix

warnings.simplefilter("ignore")
PIXELS = 25


def grouped(request: dict) -> list:
    """Seconds and the sum of squares, with the faster of two scalings. It gives no errors."""
    t, y = np.array(request["t"]), np.array(request["y"])
    group = np.arange(len(t)) // request["rows"]
    count = group[-1] + 1
    start = np.repeat(request["start"], [count, 1, count])
    columns = np.stack([group, np.full_like(group, count), count + 1 + group], axis=1).ravel()
    sparsity = csr_matrix((np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 3)))

    def residuals(p: np.ndarray) -> np.ndarray:
        return p[group] * np.exp(-p[count] * t) + p[count + 1 + group] - y

    def run(scale) -> list:
        began = time.perf_counter()
        found = least_squares(residuals, start, jac_sparsity=sparsity, x_scale=scale)
        return [time.perf_counter() - began, 2 * found.cost]

    return min(run(scale) for scale in [1.0, "jac"] * 3)


def ours(request: dict) -> tuple:
    start = ",".join(f"{name}={value}" for name, value in request["start"])
    command = [request["ncg"], "fit", request["file"], request["formula"], "--each", "spot", "--start", start]
    began = time.perf_counter()
    subprocess.run(command, capture_output=True, check=False, env={**os.environ, "RAYON_NUM_THREADS": "1"})
    seconds = time.perf_counter() - began
    fits = json.loads(subprocess.run([*command, "--json"], capture_output=True, check=False).stdout)["fits"]
    return seconds, [fit.get("rss") or 1e300 for fit in fits]


def looped(request: dict) -> tuple:
    names, start = zip(*request["start"])
    surface = eval(f"lambda x, y, {', '.join(names)}: {request['formula'].split('=')[1]}", {"exp": np.exp})

    def model(at: np.ndarray, *values: float) -> np.ndarray:
        return surface(at[0], at[1], *values)

    began = time.perf_counter()
    table = np.loadtxt(request["file"], delimiter=",", skiprows=1, usecols=(1, 2, 3))
    spots, found = table.reshape(-1, PIXELS, 3).transpose(0, 2, 1).copy(), []
    for spot in spots:
        try:
            found.append(curve_fit(model, spot[:2], spot[2], p0=start)[0])
        except RuntimeError:
            found.append(start)
    seconds = time.perf_counter() - began
    sums = [np.sum((model(spot, *values) - spot[2]) ** 2) for spot, values in zip(spots, found)]
    return seconds, np.nan_to_num(sums, nan=1e300).tolist()


def each(request: dict) -> list:
    return [min(run(request) for _ in range(3)) for run in (ours, looped)]


if __name__ == "__main__":
    for line in sys.stdin:
        asked = json.loads(line)
        print(json.dumps(each(asked) if "ncg" in asked else grouped(asked)), flush=True)
