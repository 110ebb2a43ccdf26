"""Brings HDR and wide-gamut pictures into the BT.709 range that models were trained on.

The curves are those of ITU-R BT.2100, and the reference white is that of BT.2408.
"""

from functools import cache

import av
import numpy as np
from numpy.typing import NDArray

from cascade.footage import Images

_PQ, _HLG = 16, 18  # Transfer characteristics, numbered as in ITU-T H.273.
_BT709, _BT2020 = 1, 9
_COMMON_MATRICES = {0, 1, 2, 4, 5, 6, 7, 9}
_WHITE_NITS = 203
_HLG_PEAK_NITS = 1000
_GAMMA = 2.4
# Light up to this share of reference white is kept as it is; all above is eased into what remains.
_KNEE = 0.5
_LEVELS = 65535

_LUMINANCE = np.array([0.2627, 0.6780, 0.0593], np.float32)
_TO_BT709 = np.array([[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]], np.float32)


def matrix_of(frame: av.VideoFrame) -> int:
    """Returns a colour matrix that FFmpeg's scaler accepts: for a reserved or rare one, the nearest common one."""
    if frame.colorspace in _COMMON_MATRICES:
        return frame.colorspace
    return _BT2020 if frame.color_primaries == _BT2020 else _BT709


def needs_mapping(frame: av.VideoFrame) -> bool:
    return frame.color_trc in (_PQ, _HLG) or frame.color_primaries == _BT2020


def to_standard(signal: NDArray[np.uint16], transfer: int, primaries: int) -> Images:
    """Converts 16-bit RGB with this transfer curve and these primaries to 8-bit BT.709."""
    light = _to_light(transfer)[signal]
    if transfer == _HLG:
        light *= (_HLG_PEAK_NITS / _WHITE_NITS * (light @ _LUMINANCE) ** 0.2)[..., None]
    if primaries != _BT709:  # HDR is BT.2020 unless it says that it is BT.709.
        light = np.maximum(light @ _TO_BT709.T, 0)
    if transfer in (_PQ, _HLG):
        light *= _compression(np.maximum(np.maximum(light[..., 0], light[..., 1]), light[..., 2]))[..., None]
    image: Images = _to_signal()[(np.minimum(light, 1) * _LEVELS + 0.5).astype(np.uint16)]
    return image


def _compression(brightest: NDArray[np.float32]) -> NDArray[np.float32]:
    """Returns the factor that compresses each pixel's highlights. One factor for all channels keeps the hue."""
    level = np.maximum(brightest, _KNEE)
    over, room = level - _KNEE, 1 - _KNEE
    factor: NDArray[np.float32] = (_KNEE + room * over / (over + room)) / level
    return factor


@cache
def _to_light(transfer: int) -> NDArray[np.float32]:
    signal = np.linspace(0, 1, _LEVELS + 1)
    if transfer == _PQ:
        power = signal ** (1 / 78.84375)
        nits = 10_000 * (np.maximum(power - 0.8359375, 0) / (18.8515625 - 18.6875 * power)) ** (1 / 0.1593017578125)
        light = nits / _WHITE_NITS
    elif transfer == _HLG:
        light = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    else:
        light = signal**_GAMMA
    return np.asarray(light, np.float32)


@cache
def _to_signal() -> Images:
    return np.round(255 * np.linspace(0, 1, _LEVELS + 1) ** (1 / _GAMMA)).astype(np.uint8)
