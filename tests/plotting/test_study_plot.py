import matplotlib.pyplot as plt
import pytest
from factorgraph_models import CDMA

import factorgraph as fg


@pytest.mark.parametrize(("detectors", "strips"), [(["rs"], 1), (["rs", "bp", "matched"], 2)])
def test_single_values_get_low_strips_under_the_curves(detectors, strips):
    study = fg.simulate(CDMA(users=50, chips=200), detectors, trials=3)
    figure = study.plot(theory=False)
    figure.draw_without_rendering()
    plt.close(figure)

    rates, changes, *below = (axes.get_window_extent() for axes in figure.axes)
    assert rates.width + changes.width > 0.8 * figure.bbox.width
    assert len(below) == strips
    assert all(strip.y1 < rates.y0 and strip.height < rates.height / 3 for strip in below)
    information = figure.axes[-1]
    assert [bar.get_width() for bar in information.patches] == [row.information for row in study]
    assert [label.get_text() for label in information.get_yticklabels()] == [row.label for row in study]
