"""Checks of derivatives by central differences."""

import numpy as np


def differences(function, x, directions, length=1e-6):
    """The function's derivatives along each column of ``directions``."""
    changes = [function(x + length * along) - function(x - length * along) for along in directions.T]
    return np.transpose(changes) / (2 * length)


def assert_exact(program, x):
    """A program's Jacobian and Hessian are its values' derivatives, and lie within their patterns."""
    rng = np.random.default_rng(0)
    multipliers, along = rng.normal(size=len(program.values(x))), rng.normal(size=(len(x), 2))
    jacobian, hessian = program.jacobian(x), program.hessian(x, multipliers)
    np.testing.assert_allclose(jacobian @ along, differences(program.values, x, along), rtol=1e-6, atol=1e-6)
    curved = differences(lambda z: multipliers @ program.jacobian(z), x, along)
    np.testing.assert_allclose(hessian @ along, curved, rtol=1e-5, atol=1e-5)
    for order, matrix in ((1, jacobian), (2, hessian)):
        assert not matrix.toarray()[program.pattern(order).toarray() == 0].any()
