"""The systems of equations of chapter 5.

Each function stores the residuals at z = (y, λ) in `h`. x is the upper-level parameter.
"""

from thesis_lib._jit.compiler import compilable
from thesis_lib.problems.formulas import Numbers, complex_min, square


@compilable
def system_5_8(z: Numbers, h: Numbers, x: Numbers) -> None:
    """Evaluate (5.8) as published, whose third and fourth rows make both constraints active."""
    y1, y2, l1, l2, l3, l4 = z[0], z[1], z[2], z[3], z[4], z[5]
    h[0] = (1 + 0.2 * x[0]) * y1 - (3 + 4 / 3 * x[0]) - l1 / 3 + 2 * y1 * l2 - l3
    h[1] = (1 + 0.1 * x[0]) * y2 - x[0] + l1 + 2 * y2 * l2 - l4
    h[2] = y1 / 3 - y2 + 1 - 0.1 * x[0]
    h[3] = -square(y1) - square(y2) + 9 + 0.1 * x[0]
    h[4] = complex_min(y1, l3)
    h[5] = complex_min(y2, l4)


@compilable
def system_5_8_corrected(z: Numbers, h: Numbers, x: Numbers) -> None:
    """Evaluate (5.8), corrected to be equivalent to (5.7)."""
    system_5_8(z, h, x)
    h[2] = complex_min(h[2], z[2])
    h[3] = complex_min(h[3], z[3])


@compilable
def system_5_10(z: Numbers, h: Numbers, x: Numbers) -> None:
    """Evaluate (5.10), the optimality conditions of a projection onto a square."""
    for i in range(2):
        y = z[i]
        multiplier = z[2 + i]
        h[i] = 2 * (y - x[i]) + 2 * multiplier * (y - 1)
        h[2 + i] = complex_min(0.25 - square(y - 1), multiplier)


@compilable
def system_5_12(z: Numbers, h: Numbers, x: Numbers) -> None:
    """Evaluate (5.12), whose lower-level problem has linear constraints."""
    for i in range(2):
        y = z[i]
        lower_multiplier = z[2 + i]
        upper_multiplier = z[4 + i]
        h[i] = 2 * (y - x[i]) - lower_multiplier + 2 * upper_multiplier + 40
        h[2 + i] = complex_min(y + 10, lower_multiplier)
        h[4 + i] = complex_min(-2 * y + x[i] - 10, upper_multiplier)


@compilable
def kojima_shindo(z: Numbers, h: Numbers, x: Numbers) -> None:
    """Evaluate (5.13), which has no parameter."""
    x1, x2, x3, x4 = z[0], z[1], z[2], z[3]
    h[0] = complex_min(3 * square(x1) + 2 * x1 * x2 + 2 * square(x2) + x3 + 3 * x4 - 6, x1)
    h[1] = complex_min(2 * square(x1) + x1 + square(x2) + 10 * x3 + 2 * x4 - 2, x2)
    h[2] = complex_min(3 * square(x1) + x1 * x2 + 2 * square(x2) + 2 * x3 + 9 * x4 - 9, x3)
    h[3] = complex_min(square(x1) + 3 * square(x2) + 2 * x3 + 3 * x4 - 3, x4)


# Maps a name to the formula, the title, and the table that lists the starting points.
SYSTEMS = {
    "5.8": (system_5_8, "Example 5.3.1 as printed", "5_2"),
    "5.8-corrected": (system_5_8_corrected, "Example 5.3.1 corrected", "5_2"),
    "5.10": (system_5_10, "Example 5.3.2", "5_3"),
    "5.12": (system_5_12, "Example 5.3.3", "5_4"),
    "5.13": (kojima_shindo, "Example 5.3.4", "5_5"),
}
