"""What switching something on would gain, judged without a fit.

Let g and H be the gradient and the Fisher matrix of the new unknowns that are left after the present ones. With the
prior covariance v·I, they promise

    g·(H + I/(2·v))⁻¹·g − log det(I + 2·v·H)/2.

If H had n = (tr H)²/‖H‖² equal eigenvalues, the best v would make that n·(ϱ − 1 − log ϱ)/2, for ϱ = 2·|g|²/tr H.
"""

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal
from torchcream._tensors import marks_of
from torchcream.fitting.evidence.explanation import Guess
from torchcream.fitting.evidence.fit import Fit, stacks
from torchcream.fitting.evidence.menu import ERRORS, RANGE, Menu
from torchcream.fitting.evidence.signal import Signal


def promises(menu: Menu, signal: Signal, guesses: Guess, asked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(n, S) the gain of each switch that is `asked` about, the variance that its prior would have, and the (n,) misfit
    that there is to gain.
    """
    gains = guesses.variances.new_zeros(guesses.switches.shape)
    variances, switches = torch.zeros_like(gains), guesses.switches | asked
    misfits = torch.zeros_like(guesses.roughness)
    switches[:, ERRORS] = guesses.switches[:, ERRORS]
    for rows, own, model in stacks(menu, guesses, switches):
        fit = Fit(menu, model, signal, own)
        posterior = fit.at(torch.arange(len(rows), device=rows.device), fit.start)[2]
        normal, gradient = posterior.equations[:, :-1, :-1], posterior.equations[:, :-1, -1]
        gradient = gradient - (normal @ posterior.step[..., None])[..., 0]
        normal = normal - 2 * normal @ posterior.covariance @ normal

        marks = fit.members @ marks_of(menu.owners, menu.size).double()
        if model.chain.manifold.chart.has_range:
            ranges = slice(len(model.columns) + fit.axes - 1, None, fit.axes)
            marks[ranges, RANGE] = 1
            # A wavefront cannot curve the other way.
            gradient[:, ranges] = gradient[:, ranges].clamp(min=0)
        trace, norm = diagonal(normal).clamp(min=0) @ marks + TINY, ((normal.square() @ marks) * marks).sum(1) + TINY
        ratio = (2 * gradient.square() @ marks / trace).clamp(min=1)
        gains[rows] = (trace.square() / norm).clamp(min=1) * (ratio - 1 - ratio.log()) / 2
        misfits[rows] = posterior.misfits[0]
        variances[rows] = (ratio - 1) * trace / (2 * norm)
    return gains.nan_to_num(0) * asked, variances.nan_to_num(0), misfits
