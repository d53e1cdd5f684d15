"""Design the cheapest pressure vessel: two integer variables, two real ones and three constraints.

The vessel is a cylinder with hemispherical heads. Its plates come in sixteenths of an inch, and its radius and
length are in inches. The known optimum costs 6059.714, at (13, 7, 42.0984, 176.6366).
"""

import numpy as np

import mlcc_ray

SIXTEENTH = 0.0625


def cost(x):
    shell, head, radius, length = x[0] * SIXTEENTH, x[1] * SIXTEENTH, x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    return material + welding


def shortfalls(x):
    """What the shell's thickness, the heads' thickness and the volume lack. Each must be 0 or less."""
    shell, head, radius, length = x[0] * SIXTEENTH, x[1] * SIXTEENTH, x[2], x[3]
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return 0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000


def design(seed):
    return mlcc_ray.run(
        cost,
        [(1, 99), (1, 99), (10, 200), (10, 200)],
        integrality=[True, True, False, False],
        constraints=shortfalls,
        max_evals=2000,
        seed=seed,
    )


if __name__ == "__main__":
    result = design(seed=1)
    print(f"cost {result.fun:.3f} at {result.x.round(4)}, feasible: {result.success}")
