"""The lateness distributions as SVG. plotly would need a browser to make a still image."""

import numpy as np

COLOURS = {"steadyloop": "#0b62a4", "cyclictest": "#555555", "script": "#d1600f"}
_TIMES = ("1 µs", "10 µs", "100 µs", "1 ms", "10 ms", "100 ms")
_SHARES = ("100%", "10%", "1%", "0.1%")
_WIDTH, _HEIGHT, _LEFT, _TOP, _RIGHT = 350, 240, 70, 60, 30  # px
_DECADES = 3.3  # of the share


def plot_lateness(panels):
    """`panels` has, for each title, the lateness of each contender's scans in seconds."""
    step, height = _LEFT + _WIDTH + _RIGHT, _TOP + _HEIGHT + 50
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{step * len(panels)}" height="{height}" '
        'font-family="sans-serif" font-size="12" text-anchor="middle"><rect width="100%" height="100%" fill="white"/>'
    ]
    for place, (title, series) in enumerate(panels.items()):
        parts += [f'<g transform="translate({_LEFT + place * step} {_TOP})">', *_axes(title), *_curves(series), "</g>"]
    return "\n".join([*parts, "</svg>\n"])


def _x(seconds):
    return np.clip(np.log10(np.maximum(seconds, 1e-9) / 1e-6) / (len(_TIMES) - 1), 0, 1) * _WIDTH


def _y(share):
    return np.minimum(-np.log10(share) / _DECADES, 1) * _HEIGHT


def _axes(title):
    yield f'<text x="{_WIDTH / 2}" y="-38" font-size="14" font-weight="bold">10 ms scan under load, {title}</text>'
    for decade, label in enumerate(_TIMES):
        x = _x(1e-6 * 10**decade)
        yield f'<path d="M{x:.0f} 0V{_HEIGHT}" stroke="#ddd"/><text x="{x:.0f}" y="{_HEIGHT + 16}">{label}</text>'
    for decade, label in enumerate(_SHARES):
        y = _y(10.0**-decade)
        yield f'<path d="M0 {y:.0f}H{_WIDTH}" stroke="#ddd"/><text x="-22" y="{y + 4:.0f}">{label}</text>'
    yield f'<text x="{_WIDTH / 2}" y="{_HEIGHT + 38}">lateness</text>'
    yield f'<text transform="translate(-50 {_HEIGHT / 2}) rotate(-90)">scans at least this late</text>'


def _curves(series):
    for place, (name, lateness) in enumerate(series.items()):
        worst_first, count = np.sort(lateness)[::-1], len(lateness)
        ranks = np.unique(np.geomspace(1, count, 150).round().astype(int))
        pairs = zip(_x(worst_first[ranks - 1]), _y(ranks / count), strict=True)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in pairs)
        yield f'<polyline points="{points}" fill="none" stroke="{COLOURS[name]}" stroke-width="2"/>'
        x = _WIDTH * (place + 0.5) / len(series)
        yield f'<text x="{x:.0f}" y="-14" fill="{COLOURS[name]}" font-weight="bold">— {name}</text>'
