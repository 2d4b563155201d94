"""A solver of the Fokker–Planck equation in any number of dimensions, for a test that knows where the features lie.

It shares nothing with the package. Its grids are graded by a hyperbolic sine, its rates are the symmetric ones, and it
inverts the Laplace transform along Talbot's contour. The temperature and the mobility are 1.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

CONTOUR_POINTS = 16


def graded_edges(low, high, features, fineness):
    """`features` are pairs of a place and a width. Each width, and each unit of length, gets `fineness` cells."""

    def cells_before(x):
        return fineness * (x + sum(2 * np.arcsinh((x - place) / (2 * width)) for place, width in features))

    wanted = np.linspace(*cells_before(np.array([low, high])), int(np.ptp(cells_before(np.array([low, high])))))
    below, above = np.full((2, len(wanted)), [[low], [high]])
    for _ in range(60):
        middle = (below + above) / 2
        is_below = cells_before(middle) < wanted
        below, above = np.where(is_below, middle, below), np.where(is_below, above, middle)
    return below


class Grid:
    def __init__(self, *edges):
        self.centres = [(each[1:] + each[:-1]) / 2 for each in edges]
        self.widths = [np.diff(each) for each in edges]
        self.positions = np.meshgrid(*self.centres, indexing="ij")
        self.volumes = functools.reduce(np.multiply.outer, self.widths)

    def gibbs(self, energies):
        weights = self.volumes * np.exp(energies.min() - energies)
        return weights / weights.sum()

    def generator(self, energies):
        numbers = np.arange(energies.size).reshape(energies.shape)
        matrix = sparse.csc_array((energies.size,) * 2)
        for axis, (centres, widths) in enumerate(zip(self.centres, self.widths, strict=True)):
            along, here = np.moveaxis(numbers, axis, -1), np.moveaxis(energies, axis, -1)
            for source, sink in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1])):
                falls = np.clip(here[..., source] - here[..., sink], -30, 30)
                rates = np.exp(falls / 2) / (np.diff(centres) * widths[source])
                ends = (along[..., sink].ravel(), along[..., source].ravel())
                matrix = matrix + sparse.csc_array((rates.ravel(), ends), shape=matrix.shape)
        return matrix - sparse.diags_array(matrix.sum(axis=0))

    def evolved(self, probabilities, energies, time):
        """By the contour of Trefethen, Weideman and Schmelzer."""
        generator = time * self.generator(energies)
        angles = np.pi * (2 * np.arange(CONTOUR_POINTS // 2) + 1) / CONTOUR_POINTS
        points = CONTOUR_POINTS * (0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles)
        slopes = 0.5017 / np.tan(0.6407 * angles) - 0.5017 * 0.6407 * angles / np.sin(0.6407 * angles) ** 2 + 0.2645j
        total = 0
        for point, slope in zip(points, slopes, strict=True):
            shifted = (point * sparse.eye_array(generator.shape[0]) - generator).tocsc()
            solved = splu(shifted, permc_spec="MMD_AT_PLUS_A").solve(probabilities.ravel().astype(complex))
            total = total + 2 * (np.exp(point) * slope * solved).imag
        return total.reshape(probabilities.shape)

    def work_and_heat(self, potential, controls, time):
        """The first and the last of the `controls` are the ends, and each other is held for that `time`."""
        energies = [potential(control, *self.positions) for control in controls]
        probabilities = self.gibbs(energies[0])
        start = np.vdot(probabilities, energies[0])
        work = 0.0
        for step in range(1, len(controls)):
            work += np.vdot(probabilities, energies[step] - energies[step - 1])
            if time and step < len(controls) - 1:
                probabilities = self.evolved(probabilities, energies[step], time)
        return work, np.vdot(probabilities, energies[-1]) - start - work
