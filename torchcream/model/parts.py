"""Making a user's own array terms and models of the noise."""

from collections.abc import Callable, Sequence

from torchcream._names import imported
from torchcream.errors import OptionError
from torchcream.model.array import ArrayModel
from torchcream.model.noises.base import NoiseModel
from torchcream.model.terms.base import ArrayTerm

OwnKind = Callable[[ArrayModel], ArrayTerm | NoiseModel] | str
"""A class, or its dotted name."""


def own_parts(model: ArrayModel, kinds: Sequence[OwnKind]) -> tuple[list[ArrayTerm], list[NoiseModel]]:
    """Those that suit the array: the terms in the order in which they act, and the models of the noise."""
    if not isinstance(kinds, Sequence) or isinstance(kinds, str):
        raise OptionError(f"terms must be a list, such as [mine.Crosstalk], not {kinds!r}")
    parts = []
    for kind in (imported("term", kind) for kind in kinds):
        is_kind = issubclass(kind, ArrayTerm | NoiseModel) if isinstance(kind, type) else callable(kind)
        part = kind(model) if is_kind else None
        if not isinstance(part, ArrayTerm | NoiseModel):
            raise OptionError(f"terms takes subclasses of ArrayTerm and NoiseModel, not {kind!r}")
        parts += [part] * part.suits(model)
    terms = sorted((part for part in parts if isinstance(part, ArrayTerm)), key=lambda term: term.diagonal)
    return terms, [part for part in parts if isinstance(part, NoiseModel)]


def stored_terms(
    model: ArrayModel, kinds: Sequence[OwnKind], band_hz: tuple[float, float] | None = None
) -> list[ArrayTerm]:
    """Terms for a calibration, which keeps them as a matrix at each frequency. Their profiles span `band_hz`."""
    terms, noises = own_parts(model, kinds)
    if noises:
        raise OptionError(f"a calibration holds no noise; give the {noises[0].name} model to estimate")
    for term in terms:
        if not term.smooth or type(term).prepare is not ArrayTerm.prepare:
            raise OptionError(f"the {term.name} term must be smooth, and leave `prepare` as it is, to be calibrated")
        # A user's class may take the model alone, so its band is set afterwards.
        ArrayTerm.__init__(term, model, band_hz)
    return terms
