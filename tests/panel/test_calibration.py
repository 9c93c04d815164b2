"""How finely a likelihood is integrated."""

import warnings

import pytest
from builders import SCREENING, frame, screening, screening_case

import msscreen as ms


def per_unit_of_weight(name, scale, **chosen):
    """A log-likelihood under sampling weights of some scale, divided by that; and the warnings that it gave."""
    _, histories, params = screening_case(SCREENING[name], each=1, undated=False, **chosen)
    data = frame(histories).assign(n=300, w=lambda rows: scale * (1 + rows["id"] % 2))
    weighted = screening(data, freq_weights="n", sampling_weights="w", **SCREENING[name])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.AssumptionWarning)
        return weighted.loglike(params) / scale, [str(each.message) for each in caught]


@pytest.mark.parametrize("scale", [1e-9, 1e12])
@pytest.mark.parametrize(
    ("name", "chosen", "warned"), [("everything", {"shape": 0.7}, False), ("power onset", {"power": -0.9}, True)]
)
def test_the_scale_of_sampling_weights_changes_neither_the_quadrature_nor_its_warning(name, chosen, warned, scale):
    llf, messages = per_unit_of_weight(name, 1.0, **chosen)
    assert bool(messages) == warned
    assert per_unit_of_weight(name, scale, **chosen) == (pytest.approx(llf, rel=1e-13), messages)
