"""Rearranging the code moves no estimate."""

import json

import numpy as np
import pytest

from tests.golden import make_fits


@pytest.mark.parametrize("design", make_fits.FITS)
def test_within_a_hundredth_of_a_standard_error(design):
    params, bse = np.array(json.loads(make_fits.PATH.read_text())[design])
    assert (np.abs(make_fits.fit(design) - [params, bse]) < 0.01 * bse).all()
