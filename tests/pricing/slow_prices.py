"""Slow, plain prices to test against. They share no code with the pricer."""

import itertools

import numpy as np
from scipy import integrate, stats


def legs(dates, lost, unretired, rate, settlement="mid_period"):
    """Expected loss, annuity and protection, from the loss by each date and the notional that principal has left."""
    annuity = protection = 0.0
    for k in range(1, len(dates)):
        length, fresh = dates[k] - dates[k - 1], lost[k] - lost[k - 1]
        end, middle = np.exp(-rate * dates[k]), np.exp(-rate * (dates[k] - length / 2))
        annuity = annuity + length * end * (unretired[k - 1] - lost[k])
        if settlement == "mid_period":
            annuity = annuity + length / 2 * middle * fresh
        protection = protection + fresh * (middle if settlement == "mid_period" else end)
    return np.array([lost[-1], annuity, protection])


def gaussian_given(p, correlation, factor):
    return stats.norm.cdf((stats.norm.ppf(p) - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))


def by_recursion(probabilities, units, edges, correlation, dates, rate, nodes=400):
    """Bullets with `probabilities` (dates, names) and whole-number losses, on Gauss–Legendre nodes over [−8, 8]."""
    factors, weights = np.polynomial.legendre.leggauss(nodes)
    factors, weights = 8 * factors, 8 * weights * stats.norm.pdf(8 * factors)
    lattice = np.arange(sum(units) + 1)
    payoffs = np.clip((lattice[:, None] - edges[:-1]) / np.diff(edges), 0, 1)
    lost = []
    for p in probabilities:
        masses = np.outer(lattice == 0, np.ones(nodes))
        for given, unit in zip(gaussian_given(p[:, None], correlation, factors), units, strict=True):
            masses = masses * (1 - given) + np.roll(masses, unit, axis=0) * given
        lost.append(masses @ weights @ payoffs)
    return legs(dates, lost, np.ones(len(dates)), rate)


def by_enumeration(probabilities, loss, principal, edges, correlation, dates, rate, settlement="mid_period"):
    """Every way for a few names to default in each period or never.

    `loss(name, period)` is what a default costs, and `principal(name, period, date)` what the name has repaid by the
    date numbered so. Periods count from 1, and the one after the last means never.
    """
    probabilities, count, total = np.asarray(probabilities), len(dates), edges[-1]
    names = range(probabilities.shape[1])
    ways = np.array(list(itertools.product(range(1, count + 1), repeat=len(names))))

    def density(factor):
        given = np.diff(gaussian_given(probabilities, correlation, factor), axis=0, append=1)
        return stats.norm.pdf(factor) * given[ways - 1, names].prod(axis=1)

    chances = integrate.quad_vec(density, -9, 9, epsabs=1e-12)[0]
    lost, unretired = [], []
    for date in range(count):
        losses = np.array([sum(loss(i, way[i]) for i in names if way[i] <= date) for way in ways])
        left = total - np.array([sum(principal(i, way[i], date) for i in names) for way in ways])
        for means, amounts in ((lost, losses), (unretired, left)):
            means.append(chances @ np.clip((amounts[:, None] - edges[:-1]) / np.diff(edges), 0, 1))
    return legs(dates, lost, unretired, rate, settlement)
