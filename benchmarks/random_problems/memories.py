"""Random memories, each with its kernels as sums of exponentials from its spectral density."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import fracdolfinx as fd

# The trapezoidal rule in ln(rate) errs by exp(−π² / step) in the right half-plane: 5e-15.
_STEP = 0.3
_DECADES = 19  # on both sides of the time unit; the tails beyond are lumped


class Kernel(NamedTuple):
    """constant + Σ weights / (s + rates)."""

    constant: float
    weights: np.ndarray
    rates: np.ndarray

    def __call__(self, s: complex) -> complex:
        return self.constant + np.sum(self.weights / (s + self.rates))

    def plus(self, factor: float, other: "Kernel") -> "Kernel":
        weights = np.append(self.weights, factor * other.weights)
        rates = np.append(self.rates, other.rates)
        return Kernel(self.constant + factor * other.constant, weights, rates)


ONE = Kernel(1.0, np.zeros(0), np.zeros(0))


class Memory(NamedTuple):
    """The product's memory, with g/s, h and the factor on injected mass."""

    memory: fd.memory.Memory
    storage: Kernel
    initial: Kernel
    injection: Kernel


def power_law(order: float, unit: float, tempering: float = 0.0) -> Kernel:
    """((s + a)^γ − a^γ) / s = sin(πγ)/π ∫ ρ^γ / (ρ + a) / (s + a + ρ) dρ."""
    if order == 1:
        return ONE
    rho = np.exp(np.arange(-_DECADES * np.log(10), _DECADES * np.log(10), _STEP)) / unit
    factor = _STEP * np.sin(np.pi * order) / np.pi
    weights = factor * rho ** (order + 1) / (rho + tempering)
    # Both tails are geometric series: the slow one has no rate, and the fast one is a constant.
    slow = 0.0 if tempering else weights[0] / np.expm1(order * _STEP)
    fast = weights[-1] / rho[-1] / np.expm1((1 - order) * _STEP)
    return Kernel(fast, np.append(slow, weights), np.append(0.0, rho) + tempering)


def caputo(order: float, unit: float) -> Memory:
    return Memory(fd.memory.Caputo(order), *[power_law(order, unit)] * 3)


def trapped(memory: Memory, start: str) -> Memory:
    """The same with trapping. An exchange model has chosen its start already."""
    if memory.memory.immobile is not None:
        return memory
    initial = memory.storage if start == "equilibrium" else ONE
    return Memory(replace(memory.memory, immobile=start), memory.storage, initial, ONE)


def random_memory(random: np.random.Generator, unit: float) -> Memory:
    """One whose own time scales are near ``unit``."""
    order, other = random.uniform(0.05, 0.98, 2)
    rate, ratio = 10 ** random.uniform(-1, 1.5) / unit, 10 ** random.uniform(-1, 1)
    start = random.choice(["empty", "equilibrium"]).item()
    law = power_law(order, unit)
    match random.choice(7, p=[0.3, 0.2, 0.1, 0.1, 0.1, 0.15, 0.05]):
        case 0:
            return caputo(order, unit)
        case 1:
            return caputo(1, unit)
        case 2:
            return Memory(fd.memory.Tempered(order, rate), *[power_law(order, unit, rate)] * 3)
        case 3:
            weight = ratio * unit ** (other - order)
            both = law.plus(weight, power_law(other, unit))
            return Memory(fd.memory.MultiTerm([order, other], [1, weight]), *[both] * 3)
        case 4:
            ratio *= unit ** (order - 1)
            memory, storage = fd.memory.FractionalMobileImmobile(order, ratio, start), law
        case 5:
            memory = fd.memory.FirstOrderExchange([ratio], [rate], start)
            storage = Kernel(0.0, np.array([rate]), np.array([rate]))
        case _:
            return Memory(fd.memory.Symbol(lambda s: s**order), *[law] * 3)
    storage = ONE.plus(ratio, storage)
    return Memory(memory, storage, storage if start == "equilibrium" else ONE, ONE)
