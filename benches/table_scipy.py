"""Times the whole `ncg` process, with starts and without, beside NumPy's loadtxt and SciPy's curve_fit.

Reads one JSON request a line, and answers with the seconds, megabytes and sum of squares of each: the
least of three runs. Python's own start and imports are not counted.
"""

import json
import subprocess
import sys
import time

import numpy as np
from scipy.optimize import curve_fit


def peak_megabytes(command: list) -> float:
    """The kernel's high-water mark, polled: that of getrusage would start at this process's own."""
    process, peak = subprocess.Popen(command, stdout=subprocess.DEVNULL), 0.0
    while process.poll() is None:
        with open(f"/proc/{process.pid}/status", encoding="ascii") as status:
            peak = next((int(line.split()[1]) * 1.024e-3 for line in status if line.startswith("VmHWM")), peak)
        time.sleep(0.001)
    return peak


def ours(request: dict, flags: list) -> list:
    command = [request["ncg"], "fit", request["file"], request["formula"], "--json", *flags]
    began = time.perf_counter()
    output = subprocess.run(command, capture_output=True, check=True).stdout
    return [time.perf_counter() - began, peak_megabytes(command), json.loads(output)["rss"]]


def theirs(request: dict) -> list:
    model = eval(f"lambda x, {', '.join(request['names'])}: {request['formula'].split('=')[1]}", {"exp": np.exp})
    began = time.perf_counter()
    x, y = np.loadtxt(request["file"], delimiter=",", skiprows=1, unpack=True)
    values, _ = curve_fit(model, x, y, p0=request["start"])
    return [time.perf_counter() - began, 0.0, float(np.sum((model(x, *values) - y) ** 2))]


if __name__ == "__main__":
    for line in sys.stdin:
        asked = json.loads(line)
        start = ",".join(f"{name}={value}" for name, value in zip(asked["names"], asked["start"]))
        runs = [lambda: ours(asked, ["--start", start]), lambda: ours(asked, []), lambda: theirs(asked)]
        print(json.dumps([min(run() for _ in range(3)) for run in runs]), flush=True)
