"""Times SciPy's least_squares over odeint, at the fastest settings that are as accurate as asked.

Reads one JSON problem a line, and answers with the seconds, the sum of squares and those settings. It
tries `trf` and `lm`, the parameters and their logarithms, and three tolerances of the integrator. A
run counts if its estimates have the given sum of squares to 7 digits, by a tighter solve; if none does,
the most accurate stands.
"""

import itertools
import json
import sys
import time
import warnings
from math import exp

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares


def solve(rates, first, times, tolerance, size=1.0):
    return odeint(rates, first, np.r_[0.0, times], rtol=tolerance, atol=1e-2 * tolerance * np.asarray(size), mxstep=20_000)[1:]


def theoph(p, data, tolerance):
    ka, volume, ke = p.tolist()
    residuals = []
    for subject in np.unique(data["Subject"]):
        rows = data["Subject"] == subject
        rates = lambda y, t: (-ka * y[0], ka * y[0] / volume - ke * y[1])
        residuals.append(solve(rates, [data["Dose"][rows][0], 0.0], data["Time"][rows], tolerance, 5.0)[:, 1] - data["conc"][rows])
    return np.concatenate(residuals)


def alpha_pinene(p, data, tolerance):
    k1, k2, k3, k4, k5 = p.tolist()

    def rates(y, t):
        pinene, _, ocimene, _, dimer = y.tolist()
        return (-(k1 + k2) * pinene, k1 * pinene, k2 * pinene - (k3 + k4) * ocimene + k5 * dimer, k3 * ocimene, k4 * ocimene - k5 * dimer)

    seen = np.column_stack([data[name] for name in ("alpha_pinene", "dipentene", "allo_ocimene", "pyronene", "dimer")])
    return (solve(rates, [100.0, 0, 0, 0, 0], data["time"], tolerance, 100.0) - seen).ravel()


def lynx_hare(p, data, tolerance):
    a, b, c, d, *first = p.tolist()

    def rates(y, t):
        hare, lynx = y.tolist()
        return ((a - b * lynx) * hare, (d * hare - c) * lynx)

    return (solve(rates, first, data["year"] - 1900, tolerance, 60.0) - np.column_stack([data["hare"], data["lynx"]])).ravel()


def robertson(p, data, tolerance):
    k1, k2, k3 = p.tolist()

    def rates(y, t):
        a, b, c = y.tolist()
        return (-k1 * a + k2 * b * c, k1 * a - k2 * b * c - k3 * b * b, k3 * b * b)

    states = solve(rates, [1.0, 0, 0], data["t"], tolerance, [1.0, 1e-3, 1.0])
    return np.r_[states[:, 0] - data["a"], 3e4 * states[:, 1] - data["b"]]


def stat5(p, data, tolerance):
    phos, decay, in_pure, in_mixed, out_pure, out_mixed = p.tolist()
    volumes, bias = 0.45 / 1.4, 0.107

    def rates(y, t):
        aa, bb, ab, naa, nbb, nab, a, b = y.tolist()
        pairing = phos * 1.25e-7 * exp(-decay * t)
        return (
            pairing * a * a - in_pure * aa, pairing * b * b - in_pure * bb, pairing * a * b - in_mixed * ab,
            in_pure * aa / volumes - out_pure * naa, in_pure * bb / volumes - out_pure * nbb,
            in_mixed * ab / volumes - out_mixed * nab,
            volumes * (2 * out_pure * naa + out_mixed * nab) - pairing * a * (2 * a + b),
            volumes * (2 * out_pure * nbb + out_mixed * nab) - pairing * b * (2 * b + a),
        )

    aa, bb, ab, _, _, _, a, b = solve(rates, [0, 0, 0, 0, 0, 0, 0.693 * 207.6, 0.307 * 207.6], data["time"], tolerance, 100.0).T
    seen_a, seen_b = ab + bias * (a + 2 * aa), ab + (1 - bias) * (b + 2 * bb)
    return np.r_[
        (100 * (ab + 2 * bias * aa) / seen_a - data["pA"]) / 3.8526,
        (100 * (ab + 2 * (1 - bias) * bb) / seen_b - data["pB"]) / 6.5915,
        (100 * seen_a / (seen_a + seen_b) - data["rA"]) / 3.1527,
    ]


def race(problem: dict) -> list:
    model = {it.__name__: it for it in (theoph, alpha_pinene, lynx_hare, robertson, stat5)}[problem["name"]]
    data = {name: np.array(values) for name, values in problem["columns"]}
    lower, upper = problem["limits"][0], np.inf if problem["limits"][1] > 1e300 else problem["limits"][1]
    runs = []
    for method, in_logs, tolerance in itertools.product(("trf", "lm"), (True, False), (1e-6, 1e-8, 1e-10)):
        if method == "lm" and upper < np.inf:
            continue  # It has no bounds, and these are met.
        there, back = (np.log, np.exp) if in_logs else (np.asarray, np.asarray)
        bounds = (there(lower), there(upper)) if method == "trf" else (-np.inf, np.inf)

        def fit():
            began = time.perf_counter()
            result = least_squares(
                lambda x: model(back(x), data, tolerance), there(problem["start"]), method=method,
                bounds=bounds, x_scale=1.0 if in_logs else "jac", max_nfev=150 if method == "trf" else 1000,
            )
            return time.perf_counter() - began, back(result.x)

        try:
            seconds, values = fit()
        except (ValueError, OverflowError):
            continue
        rss = float(np.sum(model(values, data, 1e-12) ** 2))
        is_accurate = rss <= problem["rss"] * (1 + 2e-7)
        seconds = min([seconds] + [fit()[0] for _ in range(2 if is_accurate else 0)])
        settings = f"{method}, {'logarithms' if in_logs else 'plain'}, {tolerance:g}{'' if is_accurate else ', less accurate'}"
        runs.append((not is_accurate, seconds if is_accurate else np.nan_to_num(rss, nan=np.inf), [seconds, rss, settings]))
    return min(runs)[2]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(race(json.loads(line))), flush=True)
