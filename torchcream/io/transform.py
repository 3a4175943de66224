"""The short-time Fourier transform of a recording, with Hann frames that overlap by half, and its inverse."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchcream.io.options import FileOptions
from torchcream.io.recordings import Recording
from torchcream.model.switching import round_shares

# Values that are read at once, and values that are transformed at once, which stay in a processor's cache.
_BLOCK_VALUES, _CACHED_VALUES = 2**19, 2**16
# Adding up covariances costs as much as this many frames, so no fewer are transformed at once.
_FEWEST_BLOCK_FRAMES = 16


@dataclass(frozen=True)
class Transform:
    """Frames of `frame` samples, of which the `bins` are kept, for captures of `length` samples at `starts`."""

    recording: Recording
    options: FileOptions
    frame: int
    bins: np.ndarray
    starts: range
    length: int

    def spectra(self, starts: range) -> Iterator[np.ndarray]:
        """(M, P, t) snapshots. Phases count from each frame's own start, so a constant stays constant in every bin."""
        recording, options, frame, bins = self.recording, self.options, self.frame, self.bins
        chosen, middle = options.chosen_channels(recording.channels), frame // 2 if recording.is_complex else 0
        # A channel that is sampled late has its taper and its phases at its own times, in samples.
        late = np.zeros((1, 1))
        if options.switching_s:
            late = round_shares(options.switching_s, recording.channels, recording.rate_hz)[chosen, None]
        taper = np.sin(np.pi * (np.arange(frame) + late) / frame) ** 2
        if recording.is_complex:
            # This moves 0 Hz to the middle bin, so that a band is a slice.
            taper = taper * np.exp(2j * np.pi * (middle * np.arange(frame) % frame) / frame)
        window = torch.from_numpy(taper.astype(np.complex64 if recording.is_complex else np.float32))
        kept = slice(bins[0] + middle, bins[-1] + middle + 1)
        step = max(1, _BLOCK_VALUES // (starts.step * recording.channels))
        for first in range(0, len(starts), step):
            own = starts[first : first + step]
            samples = recording.read(own[0], own[-1] + frame)[chosen]
            # Conjugating complex samples also mirrors their spectrum, so it must come before the transform.
            samples = np.require(samples.conj() if options.conjugate else samples, requirements="W")
            cached = max(_FEWEST_BLOCK_FRAMES, _CACHED_VALUES // (frame * len(samples)))
            for frames in torch.from_numpy(samples).contiguous().unfold(1, frame, starts.step).split(cached, 1):
                # With the frames first, the copy that brings the bins to the front has long rows.
                frames = frames.transpose(0, 1)
                tapered = torch.mul(frames, window, out=frames.new_empty(frames.shape))
                spectra = (torch.fft.fft if recording.is_complex else torch.fft.rfft)(tapered)
                block = spectra.numpy()[..., kept].T
                if options.switching_s:
                    block = block * np.exp(-2j * np.pi * bins[:, None, None] * late / frame).astype(np.complex64)
                if recording.alignment is not None:
                    block = block * recording.alignment[chosen, None]
                yield block.conj() if options.conjugate and not recording.is_complex else block

    def stretch(self) -> Recording:
        """The samples from the first capture to the last. It reads zeros beyond them, and for what is not finite."""
        first, length = self.starts[0], self.starts[-1] + self.length - self.starts[0]

        def read(start: int, stop: int) -> np.ndarray:
            places = np.arange(start, stop)
            inside = places.clip(0, length - 1)
            samples = self.recording.read(first + int(inside[0]), first + int(inside[-1]) + 1)[:, inside - inside[0]]
            return np.where((places == inside) & np.isfinite(samples), samples, 0)

        carrier_hz = self.options.carrier_hz or self.recording.carrier_hz
        return replace(self.recording, read=read, length=length, carrier_hz=carrier_hz)

    def filtered(self, filters: Callable[[int], np.ndarray]) -> Iterator[np.ndarray]:
        """(K, t) blocks of the `stretch`, sample for sample, after the (M, K, P) filters of each capture by its number.

        A frame takes those of the capture whose middle is nearest. Frequencies outside the bins are left out.
        """
        stretch, frame, hop = self.stretch(), self.frame, self.frame // 2
        is_complex, window = stretch.is_complex, torch.hann_window(frame)
        step = hop * max(_FEWEST_BLOCK_FRAMES, _BLOCK_VALUES // (hop * max(stretch.channels, filters(0).shape[1])))
        for first in range(0, stretch.length, step):
            size = min(step, stretch.length - first)
            # Every frame that reaches into the block, so that it needs nothing of its neighbours.
            starts = range(first - 2 * hop, first + size, hop)
            spectra = np.concatenate(list(replace(self, recording=stretch).spectra(starts)), -1)
            nearest = np.rint((np.array(starts) + (frame - self.length) / 2) / self.starts.step).astype(int)
            nearest = nearest.clip(0, len(self.starts) - 1)
            signals = np.concatenate([filters(one) @ spectra[..., nearest == one] for one in np.unique(nearest)], -1)
            whole = np.zeros((signals.shape[1], frame if is_complex else frame // 2 + 1, len(starts)), np.complex64)
            signals = signals.conj() if self.options.conjugate and not is_complex else signals
            whole[:, self.bins] = signals.swapaxes(0, 1)
            # The result starts in the middle of the first frame.
            samples = torch.istft(
                torch.from_numpy(whole), frame, hop, window=window, length=hop + size, return_complex=is_complex
            )
            yield samples[:, hop:].numpy()
