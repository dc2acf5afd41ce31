import pytest

from curvnet.tuning.threshold import best_shift


@pytest.mark.parametrize(
    ("merits", "patience", "best"),
    [
        ([1, 2, 1, 5], 1, -1.0),
        ([1, 2, 1, 5, 0, 0], 2, -2.0),
        ([-1], 1, 0.0),
        ([None, None, 3, 2], 1, -1.5),
    ],
)
def test_it_goes_on_while_that_helps(merits, patience, best):
    at = {-0.5 * k: merit for k, merit in enumerate(merits, 1)}
    assert best_shift(at.__getitem__, 0, -0.5, patience=patience) == best


def test_a_falling_search_stays_above_its_floor():
    assert best_shift(abs, 0, -0.5, patience=1, lowest=-1.5) == -1
