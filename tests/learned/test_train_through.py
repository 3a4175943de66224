import runpy

import pytest
from helpers import ROOT


@pytest.mark.filterwarnings("ignore:::lightning")
def test_training_through_the_estimator_lowers_the_held_out_error():
    before, after = runpy.run_path(str(ROOT / "examples" / "train_through.py"))["train"](epochs=5)
    assert after.median() < before.median() / 3 and after.quantile(0.9) < before.quantile(0.9) / 2
