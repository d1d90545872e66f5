"""The carabid's Jacobians by Diffrax: Tsit5, forward mode, compiled. See papers.py.

The one argument is a file of arrays. The tolerance is the loosest that is as accurate as ours.
The draws share the cores, as ours do. This prints their seconds, that tolerance and its error.
"""

import importlib.util
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

if importlib.util.find_spec("diffrax") is None:
    sys.exit(3)

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
given = dict(np.load(sys.argv[1]))
habitat, start, times = given["habitat"], given["start"], given["times"]


def means(point: jax.Array, tolerance: float) -> jax.Array:
    r_s, r_g, r_c, beta, mu, diffusion = point
    r = jnp.array([0, r_c, r_s, 0, r_g])[habitat]

    def rates(t: float, state: tuple[jax.Array, jax.Array], _: None) -> tuple[jax.Array, jax.Array]:
        u = state[0]
        edged = jnp.pad(u, 1, "edge")
        around = edged[2:, 1:-1] + edged[:-2, 1:-1] + edged[1:-1, 2:] + edged[1:-1, :-2]
        change = diffusion / given["area"] * (around - 4 * u) + (r * jnp.exp(-beta * t) - mu) * u
        return change, (u.ravel()[given["cells"]] * given["shares"]).sum(axis=1)

    caught = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        None,
        (jnp.asarray(start), jnp.zeros(len(given["cells"]))),
        saveat=diffrax.SaveAt(ts=times, fn=lambda _, state, __: state[1]),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        adjoint=diffrax.ForwardMode(),
    ).ys
    return given["zeta"] * (caught[1::2] - caught[::2]).T.ravel()


jacobian = jax.jit(jax.jacfwd(means))


def every(tolerance: float) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        solved = pool.map(lambda draw: np.asarray(jacobian(draw, tolerance)), given["draws"])
        found = np.array(list(solved))
    return found, time.perf_counter() - began


exact = given["exact"]
for tolerance in 10 ** -np.arange(2, 9, 0.25):
    error = (abs(every(tolerance)[0] - exact).max(axis=1) / abs(exact).max(axis=1)).max()
    if error <= given["error"]:
        break
print(min(every(tolerance)[1] for _ in range(3)), tolerance, error)
