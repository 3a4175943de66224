"""The models that a calibration can fit, as lists of terms."""

from collections.abc import Sequence

from torchcream.errors import OptionError, require_choice, require_count
from torchcream.fitting.problem import Captures, Problem
from torchcream.model.array import ArrayModel
from torchcream.model.layout import Layout
from torchcream.model.parts import OwnKind, stored_terms
from torchcream.model.terms.base import ArrayTerm
from torchcream.model.terms.chain import Chain
from torchcream.model.terms.channels import ChannelErrors
from torchcream.model.terms.matrices import FullMatrix, Gains, Impedance, SectorCoupling
from torchcream.model.terms.physical import PhysicalCoupling
from torchcream.model.terms.positions import PositionErrors

MODELS = ("none", "physical", "banded", "impedance", "gain-phase", "full")


class Structure:
    """diag(gains)·C, where `kind` names the coupling C."""

    def __init__(
        self,
        layout: Layout,
        coupling: str,
        gain_phase: bool = False,
        band: int | None = None,
        sectors: int = 1,
        smooth_gains: bool = False,
        own: Sequence[OwnKind] = (),
    ) -> None:
        """`smooth_gains` fits the gains as channel errors, which are smooth across the band."""
        require_choice("coupling model", coupling, MODELS)
        require_count("sectors", sectors)
        if coupling != "banded" and (band is not None or sectors > 1):
            raise OptionError("band and sectors belong to the banded model: add --coupling banded")
        if coupling == "physical" and layout.shared:
            raise OptionError("elements that share a place are virtual ones, which have no physical coupling")
        self.layout, self.elements, self.sectors = layout, len(layout.positions_m), sectors
        # A full matrix holds the gains, and the physical model has smooth ones of its own.
        self.has_gains = coupling == "gain-phase" or (gain_phase and coupling not in ("full", "physical"))
        self.kind = "none" if coupling == "gain-phase" else coupling
        self.is_smooth = smooth_gains or coupling == "physical"
        self.band = layout.default_band(self.elements, 1) if band is None else band
        layout.check_band(self.band, self.elements, 1)
        names = [] if self.kind == "none" else [self.kind]
        self.own = own
        """A user's terms."""
        names += ["gain-phase"] * self.has_gains
        if own:
            names += [term.name for term in stored_terms(ArrayModel(layout.positions_m, layout.frequencies_hz), own)]
        self.name = " with ".join(names) or "none"

    def terms(self, model: ArrayModel, band_hz: tuple[float, float] | None = None) -> list[ArrayTerm]:
        """In the order in which they act."""
        terms: list[ArrayTerm] = []
        match self.kind:
            case "physical":
                terms = [PhysicalCoupling(model, band_hz), ChannelErrors(model, band_hz)]
            case "banded":
                terms = [SectorCoupling(model, self.band, self.sectors)]
            case "impedance":
                terms = [Impedance(model)]
            case "full":
                terms = [FullMatrix(model)]
        if self.has_gains:
            terms.append(ChannelErrors(model, band_hz) if self.is_smooth else Gains(model))
        # A user's terms follow the coupling, and the channels' own errors stay last.
        last = len(terms) - (self.has_gains or self.kind == "physical")
        return [*terms[:last], *stored_terms(model, self.own, band_hz), *terms[last:]]

    def problem(
        self, groups: Sequence[Captures], knots: int, band_hz: tuple[float, float] | None = None, offset_axes: int = 0
    ) -> Problem:
        """The fit of this model to the groups. Positions move along the first `offset_axes` of x, y and z."""
        chains = []
        for manifold in (group.manifold for group in groups):
            offsets = [PositionErrors(manifold.model, offset_axes, self.layout.wavelength_m)] if offset_axes else []
            chains.append(Chain(manifold, [*offsets, *self.terms(manifold.model, band_hz)]))
        return Problem(groups, chains, knots)
