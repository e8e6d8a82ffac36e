"""Times JAX's compiled gradient of a mean squared Laplacian, on one core, for `benches/networks`.

A request is `DTYPE POINTS ROUNDS WIDTH...`. The answer is the median time in seconds of the faster of two
ways to write the Laplacian: by nested `jvp`, and by carrying it through the layers by hand.
"""

import os
import statistics
import sys
import time

os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def forward(layers, points):
    for weight, bias in layers[:-1]:
        points = jnp.tanh(points @ weight + bias)
    return points @ layers[-1][0] + layers[-1][1]


def nested(layers, points):
    def second(axis):
        unit = jnp.zeros_like(points).at[:, axis].set(1)
        first = lambda at: jax.jvp(lambda x: forward(layers, x), (at,), (unit,))[1]
        return jax.jvp(first, (points,), (unit,))[1]

    return second(0) + second(1)


def carried(layers, points):
    weight, bias = layers[0]
    value, by_x, by_y, laplacian = points @ weight + bias, weight[:1], weight[1:], 0
    for weight, bias in layers[1:]:
        tanh = jnp.tanh(value)
        slope = 1 - tanh**2
        laplacian = (slope * (laplacian - 2 * tanh * (by_x**2 + by_y**2))) @ weight
        value, by_x, by_y = tanh @ weight + bias, (slope * by_x) @ weight, (slope * by_y) @ weight
    return laplacian


def compile_both(dtype, count, widths):
    rng = np.random.default_rng(0)
    draw = lambda spread, *shape: jnp.asarray(rng.uniform(-spread, spread, shape), dtype)
    layers = [(draw(a**-0.5, a, b), draw(a**-0.5, b)) for a, b in zip(widths, widths[1:])]
    points = draw(1, count, 2)

    def bind(laplacian):
        loss = jax.jit(jax.value_and_grad(lambda w, x: jnp.mean(laplacian(w, x) ** 2)))
        run = lambda: jax.block_until_ready(loss(layers, points))
        run()
        return run

    return [bind(nested), bind(carried)]


def seconds(run):
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


compiled = {}
for line in sys.stdin:
    name, count, rounds, *widths = line.split()
    key = (name, count, *widths)
    if key not in compiled:
        dtype = {"f32": "float32", "f64": "float64"}[name]
        compiled[key] = compile_both(dtype, int(count), [int(it) for it in widths])
    times = [statistics.median(seconds(run) for _ in range(int(rounds))) for run in compiled[key]]
    print(min(times), flush=True)
