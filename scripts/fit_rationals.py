"""Fit the rational functions behind the normal quantile and erfc, and print their coefficients.

For a tail probability p <= 1/2, let v = -log(2 p) and r = sqrt(v + 1/2). The normal score is
v R(r), where R is smooth over the whole range of a float. One ratio of polynomials therefore
serves the centre and the tails, and the kernel needs no branch. So it is for exp(x^2) erfc(x).
"""

import mpmath as mp

mp.mp.dps = 100
SHIFT = mp.mpf(0.5)


def exact_ratio(r):
    v = r**2 - SHIFT
    return mp.findroot(lambda z: mp.log(2 * mp.ncdf(-z)) + v, mp.sqrt(2 * v)) / v


def scaled_erfc(x):
    return mp.exp(x * x) * mp.erfc(x)


def log_nodes(low, high, count=160):
    """Chebyshev nodes in the logarithm."""
    angles = [mp.pi * (k + 0.5) / count for k in range(count)]
    return [low * mp.exp(mp.log(high / low) * (1 - mp.cos(angle)) / 2) for angle in angles]


def fit(function, nodes, degree, num_rounds=6):
    """Linearized least squares, reweighted until the error is relative."""
    targets = [function(r) for r in nodes]
    scales = [(1 + r) ** degree for r in nodes]
    for _ in range(num_rounds):
        rows = mp.matrix(
            [
                [r**k / (f * d) for k in range(degree)] + [-(r**k) / d for k in range(degree)]
                for r, f, d in zip(nodes, targets, scales, strict=True)
            ]
        )
        leading = mp.matrix([r**degree / d for r, d in zip(nodes, scales, strict=True)])
        solution = list(mp.lu_solve(rows.T * rows, rows.T * leading))
        top, bottom = solution[:degree][::-1], [1, *solution[degree:][::-1]]
        scales = [mp.polyval(bottom, r) for r in nodes]
    error = max(
        abs(mp.polyval(top, r) / (d * f) - 1)
        for r, f, d in zip(nodes, targets, scales, strict=True)
    )
    return top, bottom, error


if __name__ == "__main__":
    fits = {
        "quantile, float32": (exact_ratio, log_nodes(mp.sqrt(SHIFT), mp.sqrt(104)), 5),
        "quantile, float64": (exact_ratio, log_nodes(mp.sqrt(SHIFT), mp.sqrt(745)), 12),
        "erfc, float32": (scaled_erfc, [x - 1 for x in log_nodes(1, 11)], 5),
        "erfc, float64": (scaled_erfc, [x - 1 for x in log_nodes(1, 28)], 10),
    }
    for name, arguments in fits.items():
        top, bottom, error = fit(*arguments)
        print(f"{name}: largest relative error {mp.nstr(error, 3)}")
        print(tuple(map(float, top)), tuple(map(float, bottom)), sep="\n")
