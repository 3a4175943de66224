"""The calibration fit's derivatives against finite differences of its cost."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scenes import WAVELENGTH_M, band, gaussian
from torch.testing import assert_close

import torchcream as tc
from torchcream.fitting.problem import Captures, Problem
from torchcream.model.manifold import Manifold
from torchcream.model.terms.chain import Chain
from torchcream.model.terms.channels import ChannelErrors
from torchcream.model.terms.physical import PhysicalCoupling

STEP = 1e-5


@pytest.mark.parametrize("combined", [False, True])
@pytest.mark.parametrize("near", [False, True])
def test_the_equations_hold_the_slope_and_the_curvature_of_the_cost(combined, near):
    random = np.random.default_rng(0)
    positions_m = WAVELENGTH_M * random.uniform(0, 1.5, (7, 3)) * [0, 1, 1]
    model = tc.ArrayModel(positions_m, band(3), combiner=torch.tensor(gaussian(random, 7, 6)) if combined else None)
    manifold = Manifold(model).near() if near else Manifold(model)
    chain = Chain(manifold, [PhysicalCoupling(model), ChannelErrors(model)])
    coordinates = torch.tensor([[[[0.3, -0.2, 0.5], [-0.4, 0.1, 0.2]]]]).double()[..., : manifold.chart.axes]
    free, knots = tuple(range(manifold.chart.axes)), torch.zeros(3, dtype=torch.long)
    captures = Captures(manifold, torch.zeros(1, 1, 3, 2, model.outputs), coordinates, free, knots, True)
    problem = Problem([captures], [chain])
    truth = replace(problem.neutral(), moves=0.02 * torch.tensor(random.standard_normal((1, problem.unknowns))))
    moved, *_ = next(problem.parts(truth, 1))
    exact = torch.tensor(gaussian(random, 3, 2, 2)) @ problem.responses(truth, moved, chain).values[:, None]
    direction = torch.tensor(random.standard_normal(problem.unknowns))

    def along(data):
        problem = Problem([replace(captures, data=data)], [chain])
        costs = [problem.cost(replace(truth, moves=truth.moves + step * direction))[0] for step in (-STEP, 0, STEP)]
        return problem.linearise(truth).shared[0], costs

    equations, (before, _, after) = along(exact + 0.1 * torch.tensor(gaussian(random, *exact.shape)))
    assert_close(-2 * equations[:, -1] @ direction, (after - before) / (2 * STEP), rtol=1e-5, atol=0)
    # Gauss-Newton gives the whole curvature only where nothing is left over.
    equations, (before, middle, after) = along(exact)
    curvature = (before - 2 * middle + after) / (2 * STEP**2)
    assert_close(direction @ equations[:, :-1] @ direction, curvature, rtol=1e-4, atol=0)
