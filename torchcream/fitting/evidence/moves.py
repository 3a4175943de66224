"""The moves from one explanation to the next: a switch is turned, or a source is added, dropped or shifted."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._tensors import marks_of, pick
from torchcream.fitting.evidence.explanation import Explanation, Guess, joined, key_of, ranked, with_room
from torchcream.fitting.evidence.menu import ERRORS, PARTS, RANGE, Menu
from torchcream.fitting.evidence.presence import everywhere, selected
from torchcream.fitting.evidence.promise import promises
from torchcream.fitting.evidence.ranks import TERM_COST
from torchcream.fitting.evidence.scanner import Scanner, whitened_responses
from torchcream.fitting.evidence.score import USUAL_ERROR
from torchcream.fitting.evidence.signal import Signal

MOST_SOURCES = 256
"""A budget."""
# A move is fitted if it promises this share of its prior odds, so that rivals are found as well as winners.
_WORTH_A_FIT = 0.5 * TERM_COST
# A switch that promises this share of the misfit is tried first, with those that promise this share of its gain.
_SURE_SHARE = 0.7
# A new term is taken to explain all but this share of the roughness, until the fit shows otherwise.
_HOPED_SHARE = 0.1
# A new prior starts no wider than this share of its largest variance, so that the first steps stay short.
_FIRST_SHARE = 0.03
# A budget: a step with the sources' own errors costs M·(K·N)², and then the cube of their number.
_MOST_ERRORS, _MOST_PRODUCTS = 1200, 2**22
# On one subcarrier roughness already stands for ripple, so the errors add less, and get a smaller budget.
_MOST_NARROW_ERRORS = 128
# A source is shifted to another place that gains this share of its own, less four times the array's error.
_RIVAL_SHARE = 0.9


class Moves:
    """For the captures of one `signal`. Each move maps rows to guesses, which may be fewer or more."""

    def __init__(self, menu: Menu, signal: Signal, scanner: Scanner) -> None:
        self.menu, self.signal, self.scanner = menu, signal, scanner

    def _responses(self, signal: Signal, guess: Guess) -> Tensor:
        return whitened_responses(self.menu, signal, guess, guess.switches.any(0).tolist())

    def placed(self, capture: Tensor, count: Tensor, most: int, near: bool, given: Tensor | None = None) -> Guess:
        """The ideal array with the (n,) `count` of sources, at most K, placed one after the other unless `given`."""
        menu, signal, rows = self.menu, self.signal[capture], len(capture)
        switches = menu.required.repeat(rows, 1)
        switches[:, RANGE] = near
        variances = (menu.largest * _FIRST_SHARE * menu.required[menu.owners]).repeat(rows, 1)
        variances[:, -PARTS:] *= _FIRST_SHARE * menu.errors.first_shares
        coordinates = variances.new_zeros(rows, most, menu.near.chart.axes)
        parameters, roughness = variances.new_zeros(rows, len(menu.members)), variances.new_full((rows,), USUAL_ERROR)
        guess = Guess(
            capture=capture,
            count=count,
            coordinates=coordinates,
            present=signal.rank,
            switches=switches,
            parameters=parameters,
            variances=variances,
            roughness=roughness,
            iterations=torch.zeros_like(count),
            line=torch.full_like(count, -1),
            leak_before=torch.zeros_like(roughness),
            to_beat=torch.full_like(roughness, torch.inf),
        )
        guess = replace(guess, present=everywhere(signal, guess))
        others = signal.vectors[:, :, :0]
        for source in range(most if given is None else 0):
            coordinates[:, source : source + 1] = self.scanner.best_place(signal, others, near).coordinates
            if source < most - 1:
                others = whitened_responses(
                    menu, signal, with_room(guess, source + 1), [False] * (menu.size - 1) + [near]
                )
        return replace(guess, coordinates=(coordinates if given is None else given) * guess.is_source[..., None])

    def switched(self, parents: Explanation, tried: Tensor) -> tuple[Guess, Tensor]:
        """Each switch that is on, off; each one that promises enough, on; and all such terms together. None has a key
        that was `tried`. Also (n,) whether one promises nearly all the misfit, so that lesser moves can wait for it.
        """
        menu, switches = self.menu, parents.switches
        keys = parents.key[:, None] + 2 ** torch.arange(menu.size, device=switches.device)
        is_open = ~switches & menu.allowed & ~torch.isin(keys, tried)
        gains, variances, misfit = promises(menu, self.signal, parents.guess(), is_open)
        is_term = torch.arange(menu.size, device=gains.device) < len(menu.terms)
        # Roughness can stand in for a term, and so hide its promise. So can the errors that another term needs.
        misfits = torch.where(switches[:, ERRORS], switches[:, :ERRORS].any(1), parents.is_rough)[:, None]
        wanted = is_open & ((gains > _WORTH_A_FIT) | (misfits & is_term & menu.is_base))
        wanted &= menu.is_base | switches[:, menu.bases] | (gains > 2 * gains[:, menu.bases])
        highest = (gains * wanted).amax(1, keepdim=True)
        is_sure = highest > _SURE_SHARE * misfit[:, None]
        wanted &= ~is_sure | (gains > _SURE_SHARE * highest)
        # Beside a term, the errors wait until the other terms have been tried.
        has_rival = (wanted & is_term).any(1)
        has_misfit = torch.where(
            switches[:, :ERRORS].any(1), self.may_be_rough(parents) & ~has_rival, parents.is_rough | has_rival
        )
        wanted[:, ERRORS] = is_open[:, ERRORS] & has_misfit & ~is_sure[:, 0] & self._may_err(parents)

        together = wanted & ~is_sure
        together[:, ERRORS] = False
        turned = torch.cat([torch.diag_embed(wanted | (switches & ~menu.required)), together[:, None]], 1)
        is_move = torch.cat([wanted | switches, together.sum(1, keepdim=True) > 1], 1) & turned.any(-1)
        keys = key_of(parents.line[:, None], switches[:, None] ^ turned)
        rows = torch.arange(keys.numel(), device=keys.device) // keys.shape[1]
        guesses = self.with_switches(parents[rows], switches[rows] ^ turned.flatten(0, 1), variances[rows])
        return guesses.only((is_move & ~torch.isin(keys, tried)).flatten()), is_sure[:, 0]

    def may_be_rough(self, rows: Explanation) -> Tensor:
        """(n,). Where the noise is unknown, nothing tells roughness from it."""
        return rows.is_rough | (not self.signal.noise_known)

    def _may_err(self, parents: Explanation) -> Tensor:
        """(n,) whether the sources' own errors are allowed, and within the budget."""
        (subcarriers, degrees), errors = self.menu.errors.profiles.shape, parents.count * parents.errors.shape[-1]
        most = _MOST_ERRORS if subcarriers > 1 else _MOST_NARROW_ERRORS
        is_affordable = (degrees * errors <= most) & (subcarriers * errors**2 <= _MOST_PRODUCTS)
        return is_affordable & self.menu.allowed[ERRORS]

    def with_errors(self, parents: Explanation) -> Guess:
        switches = parents.switches.clone()
        switches[:, ERRORS] = True
        return self.with_switches(parents, switches).only(self._may_err(parents))

    def with_switches(self, parents: Explanation, switches: Tensor, variances: Tensor | None = None) -> Guess:
        """What is new starts from zero, with the (n, S) variances that it has promised, or those of the misfit."""
        menu = self.menu
        is_on, is_new = switches[:, menu.owners], (switches & ~parents.switches)[:, menu.owners]
        first = (parents.leak_share / 2 + 0.1 / self._weight(parents))[:, None]
        first = first if variances is None else first.maximum(variances[:, menu.owners])
        first = first.minimum(menu.largest * _FIRST_SHARE)
        first[:, -PARTS:] *= menu.errors.first_shares
        coordinates = parents.coordinates.clone()
        coordinates[..., -1] *= switches[:, RANGE:]
        is_lost = (parents.switches & ~switches).any(1)
        hoped = parents.roughness * torch.where(is_new.any(1), _HOPED_SHARE, 1)
        return replace(
            parents.guess(),
            switches=switches,
            coordinates=coordinates,
            parameters=parents.parameters * (is_on.double() @ menu.members.T),
            variances=torch.where(is_new, first, parents.variances * is_on),
            roughness=torch.where(is_lost, parents.roughness + parents.leak_share, hoped),
        )

    def _weight(self, parents: Explanation) -> Tensor:
        """(n,) how well the band measures an error of one channel in the strongest source."""
        return parents.strengths.sum(1).amax(-1).clamp(min=1) / self.signal.vectors.shape[-1]

    def added(self, parents: Explanation, must: bool = False) -> Guess:
        """With one more source, where the residual is highest: in every subcarrier, and in only some.

        A row may have neither, unless it `must`.
        """
        signal, switches = self.signal[parents.capture], parents.switches.any(0).tolist()
        others = whitened_responses(self.menu, signal, parents, switches) * parents.present[..., None]
        place = self.scanner.best_place(signal, others, False).coordinates
        if switches[RANGE] and not self.menu.near.chart.has_delay:
            place = torch.where(
                parents.switches[:, RANGE:, None], self.scanner.best_place(signal, others, True).coordinates, place
            )
        grown = with_room(
            replace(parents.guess() if must else parents.anew(), leak_before=parents.leak_share),
            parents.coordinates.shape[1] + 1,
        )
        is_new = marks_of(parents.count, grown.coordinates.shape[1])[..., None]
        grown = replace(grown, count=parents.count + 1, coordinates=torch.where(is_new, place, grown.coordinates))
        is_whole = (parents.present == everywhere(signal, parents)).flatten(1).all(1)
        # A source that is new has not settled, so its vector is rough at first.
        is_free = (signal.rank > parents.present.sum(-1)).any(1)
        grown = replace(
            grown,
            present=everywhere(signal, grown),
            roughness=grown.roughness.maximum(is_free * _HOPED_SHARE * USUAL_ERROR),
        )
        is_whole &= grown.count < signal.vectors.shape[-1]
        whole = grown.only(is_whole)
        return (
            joined([whole, self.reselected(grown, self.echoes(parents), ~is_whole, must)])
            if signal.rank.shape[1] > 1
            else whole
        )

    def reselected(self, parents: Guess, echoes: Tensor, wanted: Tensor | bool = False, must: bool = False) -> Guess:
        """With each source in the subcarriers that suit it, where that is a gain and a change, or is `wanted`.

        Each source has to be in some, unless the row `must` be kept.
        """
        signal = self.signal[parents.capture]
        present, gain = selected(signal, self._responses(signal, parents), parents.count, echoes)
        is_sound = (present.any(1) == parents.is_source).all(1)
        is_gain = (present != parents.present).flatten(1).any(1) & (gain > 0) & is_sound
        return replace(parents, present=present).only(is_gain | (wanted & (is_sound | must)))

    def reassigned(self, parents: Explanation) -> Guess:
        return self.reselected(parents.anew(), self.echoes(parents))

    def echoes(self, parents: Guess) -> Tensor:
        """(n,) how many more sources than vectors half of the subcarriers with any signal have."""
        clear = self.signal.clear[parents.capture]
        surplus = (parents.present.sum(-1) - clear).double().masked_fill(clear == 0, torch.nan)
        return surplus.nanmedian(1).values.nan_to_num(0).clamp(min=0).long()

    def apart(self, parents: Guess, most: int) -> Guess:
        """With a source for each subcarrier that has none and points its own way, up to so many in all."""
        signal = self.signal[parents.capture]
        places, is_own = self.scanner.own_places(replace(signal, clear=signal.clear * ~parents.present.any(-1)))
        slots = parents.count[:, None] + is_own.cumsum(1) - 1
        count = (slots[:, -1] + 1).clamp(max=most)
        grown = with_room(parents.guess(), max(1, int(count.max())))
        is_new = marks_of(slots, grown.present.shape[2]) & is_own[..., None]
        coordinates = grown.coordinates + is_new.double().mT @ places.nan_to_num(0)
        roughness = torch.full_like(grown.roughness, _HOPED_SHARE * USUAL_ERROR)
        return replace(grown, count=count, coordinates=coordinates, present=grown.present | is_new, roughness=roughness)

    def spread(self, parents: Guess) -> Guess:
        """With each source in all the subcarriers that suit it, and without those that none suits."""
        guess = self.reselected(parents.guess(), 0 * parents.count, True, must=True)
        guess = _keeping(guess, guess.present.any(1))
        return guess[indices_where(guess.count > 0)]

    def dropped(self, parents: Explanation) -> Guess:
        """Without the weakest source."""
        return _without_weakest(parents, parents.anew(roughness=parents.roughness + parents.leak_share))

    def traded(self, parents: Explanation) -> Guess:
        """With the terms in place of the weakest source. An echo can mimic a term, and so hide its promise."""
        switches = parents.switches | self.menu.is_base
        switches[:, ERRORS:] = parents.switches[:, ERRORS:]
        return _without_weakest(parents, self.with_switches(parents, switches).anew())

    def shifted(self, parents: Explanation) -> Guess:
        """With one source, the least sure, in its best other place. Side lobes and aliases can come near to it."""
        rows, sources = parents.is_source.nonzero().T
        guess, signal = parents.anew()[rows], self.signal[parents.capture[rows]]
        is_moved = marks_of(sources, guess.coordinates.shape[1])
        others = self._responses(signal, guess) * (guess.present & ~is_moved[:, None])[..., None]
        # Only the subcarriers that hold the source have a say.
        signal = replace(
            signal, rank=signal.rank.minimum(guess.present.sum(-1)) * (guess.present & is_moved[:, None]).any(-1)
        )
        place = self.scanner.best_place(signal, others, False, pick(guess.coordinates, sources[:, None]))
        guess = replace(
            guess,
            coordinates=torch.where(is_moved[..., None], place.coordinates, guess.coordinates),
            roughness=guess.roughness.clamp(min=USUAL_ERROR),
        )
        best, shares = (part[:, 0] for part in ranked(rows, -place.share, len(parents.count), 1))
        return guess[best].only(-shares > _RIVAL_SHARE - 4 * parents.leak_share.clamp(max=USUAL_ERROR))


def _without_weakest(parents: Explanation, guess: Guess) -> Guess:
    strengths = parents.strengths.sum(1).masked_fill(~parents.is_source, torch.inf)
    return _keeping(guess, parents.is_source.scatter(1, strengths.argmin(-1, keepdim=True), False))


def _keeping(guess: Guess, is_kept: Tensor) -> Guess:
    """With only the (n, K) sources that are kept."""
    order = (~is_kept).long().argsort(dim=-1, stable=True)
    guess = replace(guess, count=is_kept.sum(1))
    return replace(
        guess,
        coordinates=pick(guess.coordinates, order) * guess.is_source[..., None],
        present=pick(guess.present, order[:, None], 2) & guess.is_source[:, None],
    )
