import numpy as np
import pytest
from scipy import integrate

from direct import model_of, truth_of


def test_kernel_agrees_with_the_reference(reference_data):
    reference = np.loadtxt(reference_data / "strata-kernel.csv", delimiter=",")
    np.testing.assert_allclose(model_of("strata").matrix, reference, rtol=1e-7)


def test_a_singular_box_of_another_geometry_agrees_with_scipy():
    geometry = {"slab_length": 3, "slab_width": 0.4, "slab_depth": 7, "rows": 1, "columns": 1}
    matrix = model_of(geometry | {"stations": [0.7], "target": [[1]]}).matrix

    def along_x(z, y):  # the closed form of the integral of 1 / r^2
        distance = np.hypot(y, z)
        return (np.arctan(2.3 / distance) + np.arctan(0.7 / distance)) / distance

    expected = integrate.dblquad(along_x, 0, 0.4, 0, 7, epsabs=1e-9, epsrel=1e-9)[0]
    assert matrix[0, 0] == pytest.approx(expected, rel=1e-6)


def test_simpson_is_finite_and_right_away_from_the_stations():
    exact, simpson = model_of("strata").matrix, model_of({"quadrature": "simpson"}).matrix
    assert np.isfinite(simpson).all()
    np.testing.assert_allclose(simpson[:, 5:], exact[:, 5:], rtol=1e-4)
    assert abs(simpson[0, 0] / exact[0, 0] - 1) > 0.01


def test_targets_and_noise():
    assert np.flatnonzero(truth_of("strata")).tolist() == [16, 18]
    assert np.flatnonzero(truth_of({"target": "row5"})).tolist() == [21]
    errors = model_of({"noise": 0.01}).data / model_of("strata").data - 1
    assert errors.std() == pytest.approx(0.01, rel=0.2)
