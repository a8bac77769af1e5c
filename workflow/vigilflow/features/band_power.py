"""EEG power in each band and channel, by Fourier transform."""

import numpy as np

from vigilflow.features.eeg_window import EegFeatures, log_power
from vigilflow.features.spectra import band_overlaps_hz, mean_spectrum, segment_spectra

_SEGMENT_S = 1.0


def eeg_spectrum(
    values_uv: np.ndarray, rate_hz: float, highest_hz: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and each channel's density by Welch's method."""
    frequencies_hz, density = segment_spectra(values_uv, rate_hz, _SEGMENT_S, highest_hz)
    return frequencies_hz, mean_spectrum(density, least_share=0.3)


def band_powers(values_uv: np.ndarray, rate_hz: float, bands_hz: np.ndarray) -> np.ndarray:
    """Channels by bands, in µV². A band that the rate cannot carry is NaN."""
    frequencies_hz, density = eeg_spectrum(values_uv, rate_hz, bands_hz.max())
    power_uv2 = density @ band_overlaps_hz(frequencies_hz, bands_hz).T
    return np.where(bands_hz[:, 1] > rate_hz / 2, np.nan, power_uv2)


class BandPower(EegFeatures):
    """Values are log10 of µV². A band that a channel's rate cannot carry is NaN."""

    def _channel_features(self) -> list[str]:
        return list(self._options.bands_hz)

    def _measure(self, values_uv: np.ndarray, rate_hz: float) -> np.ndarray:
        bands_hz = np.array(list(self._options.bands_hz.values()), dtype=float)
        return log_power(self._power(values_uv, rate_hz, bands_hz))

    def _power(self, values_uv: np.ndarray, rate_hz: float, bands_hz: np.ndarray) -> np.ndarray:
        return band_powers(values_uv, rate_hz, bands_hz)
