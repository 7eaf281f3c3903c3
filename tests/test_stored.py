"""What users saved keeps opening. Never write the fixture again: add one for each new format."""

import pickle

from numpy.testing import assert_allclose

from tests.conftest import FIXTURES


def test_fits_saved_in_format_1_open_with_their_numbers():
    saved = pickle.loads((FIXTURES / "format1.pickle").read_bytes())
    assert len(saved) == 3
    for fit, estimates, errors in saved:
        assert_allclose(fit.params, estimates, rtol=1e-9)
        assert_allclose(fit.bse, errors, rtol=1e-7)
        assert len(fit.residuals()) == fit.nobs
