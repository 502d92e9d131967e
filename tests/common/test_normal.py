"""The fast normal distribution function, against scipy's."""

import numpy as np
from scipy import stats

from osmee.common.normal import cdf_and_density


def test_the_quick_normal_distribution_is_scipys():
    z = np.append(np.linspace(-24, 9, 10_001), [0, np.inf])
    cdf, density = cdf_and_density(z)
    np.testing.assert_allclose(cdf, stats.norm.cdf(z), rtol=1e-10)
    np.testing.assert_allclose(density, stats.norm.pdf(z), rtol=1e-12, atol=1e-130)
