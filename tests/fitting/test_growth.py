import numpy as np
import scenes
import torch
from scenes import band, line, received, waves

from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.growth import Growth
from torchcream.fitting.evidence.hypothesis import Hypothesis
from torchcream.fitting.evidence.ledger import Ledger
from torchcream.fitting.evidence.samples import Samples
from torchcream.model.manifold import Manifold


@torch.no_grad()
def test_captures_that_reach_a_count_at_different_times_keep_their_own_data():
    truth_deg = [[-50.0, -10.0], [15.0, 45.0]]
    responses = np.stack([waves(line(10), band(1), own) for own in truth_deg])
    capture = scenes.capture(received(np.random.default_rng(0), responses, 20, captures=2), line(10))
    manifold, ledger = Manifold(capture[0].model()), Ledger(2, torch.device("cpu"))
    samples = Samples.of_snapshots(capture.snapshots, None, torch.full((2,), 100.0).double())
    growth = Growth(ledger, Hypothesis(manifold, samples, Stopping(50, False)))
    growth.begin(ledger.every)
    for most in ([0, 1], [2, 2]):
        growth.extend(torch.tensor([2, 2]), torch.tensor(most))
    found = growth.levels[2]
    found_deg = manifold.chart.angles_deg(found.coordinates)[0].sort().values
    torch.testing.assert_close(found_deg, torch.tensor(truth_deg).double()[found.index], atol=0.1, rtol=0)
