"""Kernel sums in ball arithmetic. This file imports nothing from the package."""

from flint import arb, arb_mat, ctx

ctx.prec = 200
RQ_ALPHA = 0.75


def kernel(name, sq_dist):
    if name == "rbf":
        return (-sq_dist / 2).exp()
    if name == "rq":
        return (1 + sq_dist / (2 * RQ_ALPHA)) ** -arb(RQ_ALPHA)
    two_nu = {"matern12": 1, "matern32": 3, "matern52": 5}[name]
    r = (two_nu * sq_dist).nonnegative_part().sqrt()
    polynomial = {1: arb(1), 3: 1 + r, 5: 1 + r + r * r / 3}[two_nu]
    return polynomial * (-r).exp()


def matern52_derivative(order, sq_dist):
    """The size of a derivative in the squared distance, from the Bessel form."""
    nu, r = arb(5) / 2, (5 * arb(sq_dist)).sqrt()
    return (
        nu**order * 2 ** (1 - nu) / nu.gamma() * r ** (nu - order) * r.bessel_k(nu - order)
    )


def value(name, centers, weights, lengthscale, x, offset=0.0):
    """Enclose the sum at `x`, whose entries are floats or balls. The rest are lists."""
    total = arb(offset)
    for center, weight in zip(centers, weights, strict=True):
        steps = [(arb(a) - b) / s for a, b, s in zip(x, center, lengthscale, strict=True)]
        total += weight * kernel(name, sum((step * step for step in steps), arb(0)))
    return total


def point(center, half_width, s):
    return [arb(c) + arb(h) * t for c, h, t in zip(center, half_width, s, strict=True)]


def quadratic(constant, linear, diagonal, matrix, s):
    total = arb(constant)
    for j, t in enumerate(s):
        total += (arb(linear[j]) + arb(diagonal[j]) * t) * t
        for k, u in enumerate(s if matrix else ()):
            total += arb(matrix[j][k]) * t * u
    return total


def log_cdf(z):
    return ((-z / arb(2).sqrt()).erfc() / 2).log()


def log_improvement(mean, sigma):
    z = mean / sigma
    density = (-z * z / 2).exp() / (2 * arb.pi()).sqrt()
    return (sigma * (density + z * log_cdf(z).exp())).log()


def variance(covariance, centers, noise):
    """Return the posterior variance as a function, given the prior's `covariance(x, y)`."""
    gram = arb_mat([[covariance(a, b) for b in centers] for a in centers])
    for index, extra in enumerate(noise):
        gram[index, index] += extra
    inverse = gram.inv()

    def at(x):
        row = arb_mat([[covariance(x, center) for center in centers]])
        return covariance(x, x) - (row * inverse * row.transpose())[0, 0]

    return at
