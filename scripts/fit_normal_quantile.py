"""Fit the rational functions behind `jaxuq.numerics.normal_quantile` and print their coefficients.

For a tail probability p <= 1/2, let v = -log(2 p) and r = sqrt(v + 1/2). The normal score is
v R(r), where R is smooth over the whole range of a float. One ratio of polynomials therefore
serves the centre and the tails, and the kernel needs no branch.
"""

import mpmath as mp

mp.mp.dps = 100
SHIFT = mp.mpf(0.5)


def exact_ratio(r):
    v = r**2 - SHIFT
    return mp.findroot(lambda z: mp.log(2 * mp.ncdf(-z)) + v, mp.sqrt(2 * v)) / v


def fit(degree, largest_v, num_nodes=160, num_rounds=6):
    """Linearized least squares on Chebyshev nodes, reweighted until the error is relative."""
    low, high = mp.log(SHIFT) / 2, mp.log(largest_v) / 2
    angles = [mp.pi * (k + 0.5) / num_nodes for k in range(num_nodes)]
    nodes = [mp.exp(low + (high - low) * (1 - mp.cos(angle)) / 2) for angle in angles]
    targets = [exact_ratio(r) for r in nodes]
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
    for name, degree, largest_v in [("float32", 5, 104), ("float64", 12, 745)]:
        top, bottom, error = fit(degree, largest_v)
        print(f"{name}: largest relative error {mp.nstr(error, 3)}")
        print(tuple(map(float, top)), tuple(map(float, bottom)), sep="\n")
