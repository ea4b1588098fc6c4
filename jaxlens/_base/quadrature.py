"""Nodes in colatitude, and weights that integrate over cos(theta) from -1 to 1."""

import functools

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def _legendre_and_slope(degree: int, theta: Floats) -> tuple[Floats, Floats]:
    # Run on differences and on 1 - cos(theta), the recurrence keeps its digits near the pole.
    versine = 2 * np.sin(theta / 2) ** 2
    value, difference = np.ones_like(theta), np.zeros_like(theta)
    for n in range(degree):
        difference = n / (n + 1) * difference - (2 * n + 1) / (n + 1) * versine * value
        value += difference
    return value, degree * (difference - versine * value) / np.sin(theta)


@functools.lru_cache(maxsize=16)
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """As `numpy.polynomial.legendre.leggauss`, but in theta, and in O(count) memory."""
    theta = np.pi * (np.arange((count + 1) // 2) + 0.75) / (count + 0.5)
    theta += 1 / (8 * (count + 0.5) ** 2 * np.tan(theta))
    for _ in range(4):
        value, slope = _legendre_and_slope(count, theta)
        theta -= value / slope
    weights = 2 / slope**2
    south = count // 2
    return np.r_[theta, np.pi - theta[:south][::-1]], np.r_[weights, weights[:south][::-1]]


def _cosine_integrals(count: int) -> Floats:
    integrals = np.zeros(count)
    integrals[::2] = 2 / (1 - np.arange(0.0, count, 2) ** 2)
    return integrals


def clenshaw_curtis(count: int) -> tuple[Floats, Floats]:
    weights = 2 * np.fft.irfft(_cosine_integrals(count), 2 * count - 2)[:count]
    weights[[0, -1]] /= 2
    return np.linspace(0, np.pi, count), weights


def fejer1(count: int) -> tuple[Floats, Floats]:
    half_step = np.exp(0.5j * np.pi * np.arange(count) / count)
    weights = 2 * np.fft.irfft(_cosine_integrals(count) * half_step, 2 * count)[:count]
    return (np.arange(count) + 0.5) * np.pi / count, weights
