"""Filters for evenly spaced values, along the last axis. Loading scipy for them would double the service's memory."""

import math

import numpy as np
from numpy.typing import NDArray

from steadyloop.trendfiles import Array, Mask


def block_means(values: Array, size: int) -> Array:
    """One value for each `size`. What is left over at the start is dropped."""
    whole = values[..., values.shape[-1] % size :]
    return np.asarray(whole.reshape(*values.shape[:-1], -1, size).mean(axis=-1))


def detrended(values: Array) -> Array:
    """Without the straight line that fits best."""
    ramp = np.arange(values.shape[-1]) - (values.shape[-1] - 1) / 2
    level = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(level - (level @ ramp / (ramp @ ramp))[..., None] * ramp)


def high_passed(values: Array, width: float) -> Array:
    """Without the moving mean over `width` samples, which leaves a cycle of half that period as it is."""
    values = detrended(values)
    count, half = values.shape[-1], max(round(width / 2), 1)
    if half >= count:
        return values
    sums = np.concatenate((np.zeros_like(values[..., :1]), np.cumsum(values, axis=-1)), axis=-1)
    first = np.clip(np.arange(count) - half, 0, max(count - 2 * half - 1, 0))
    last = np.minimum(first + 2 * half + 1, count)
    return np.asarray(values - (sums[..., last] - sums[..., first]) / (last - first))


def lagged(values: Array, lag: float) -> Array:
    """Through a first-order lag of `lag` samples, from rest at 0."""
    if not lag:
        return values
    result = np.empty_like(values)
    state = np.zeros_like(values[..., :1])
    piece = max(int(min(200 * lag, values.shape[-1])), 1)  # so that the weights below stay finite
    for first in range(0, values.shape[-1], piece):
        part = values[..., first : first + piece]
        weights = np.exp(np.minimum(np.arange(1, part.shape[-1] + 1) / lag, 200))
        result[..., first : first + piece] = (state - math.expm1(-1 / lag) * np.cumsum(part * weights, -1)) / weights
        state = result[..., first + part.shape[-1] - 1, None]
    return result


def autocorrelation(values: Array) -> Array:
    """For each shift, the correlation of the two parts that overlap. `values` are taken to be around 0."""
    count = len(values)
    size = 1 << (2 * count - 1).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(values, size)) ** 2, size)[:count]
    early, late = np.cumsum(values**2)[::-1], np.cumsum(values[::-1] ** 2)[::-1]
    return np.asarray(products / np.maximum(np.sqrt(early * late), 1e-6 * early[0] + 1e-300))


def noise_of(values: Array) -> float:
    """The standard deviation of the white noise on a smooth signal. A few steps or spikes do not count."""
    bends = np.diff(values, 2)
    bends = bends[np.isfinite(bends)]
    if not len(bends):
        return 0.0
    return math.sqrt(np.median(block_means(bends**2, min(max(len(bends) // 8, 1), 64))) / 6)


def runs(mask: Mask) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each run of True starts, and the place after its end."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]
