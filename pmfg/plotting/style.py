"""The user's options, and how a field's values become colours."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm, LinearSegmentedColormap, Normalize, PowerNorm

Keys = dict[str, Any]  # a legend's handles, by label

# From white, so that an empty floor takes no ink.
_DENSITY = LinearSegmentedColormap.from_list("density", ["white", *colormaps["magma_r"](np.linspace(0.06, 0.8, 11))])
_LOOKS = {
    "rho": (r"density $\rho$", _DENSITY),
    "phi": (r"cost $\varphi$", "viridis"),
    "pressure": ("pressure", "Blues"),
}
_EXTREME = 2.5  # A value so many times the usual would leave the rest in one colour.


class Style(NamedTuple):
    cmap: Any
    vmin: float | None
    vmax: float | None
    norm: Any
    colorbar: bool
    legend: bool
    arrows: bool
    scenery: bool
    options: dict[str, Any]  # for Matplotlib's imshow or plot


def axis_label(name: str) -> str:
    """A letter is set as a symbol, and a word as it is."""
    return f"${name}$" if len(name) == 1 and name.isalpha() else name


def label_of(field: str) -> str:
    return _LOOKS[field][0] if field in _LOOKS else f"control {field.removeprefix('control ')}"


class Scale:
    """One for all the pictures of a field. Unless the user bounds it, it covers every value."""

    def __init__(self, field: str, pictures: list[np.ndarray], style: Style) -> None:
        known = [each[np.isfinite(each)] for each in pictures if np.isfinite(each).any()] or [np.zeros(1)]
        self._range = low, high = min(each.min() for each in known), max(each.max() for each in known)
        self._field, self._remark, self._is_bent = field, "", False
        is_signed = field not in _LOOKS and low < 0 < high
        self.cmap: Any = style.cmap or (_LOOKS[field][1] if field in _LOOKS else "RdBu_r" if is_signed else "cividis")
        low, high = (-max(-low, high), max(-low, high)) if is_signed else (0.0 if field == "rho" else low, high)
        self.norm: Any = Normalize(
            low if style.vmin is None else style.vmin, high if style.vmax is None else style.vmax
        )
        if style.norm is not None:
            self.norm = ScalarMappable(style.norm).norm  # It may be a scale's name.
            self.norm.autoscale_None(np.concatenate(known))
        elif style.vmin is None and style.vmax is None:
            self._bend(known, 0.0 if is_signed else low)

    def _bend(self, known: list[np.ndarray], origin: float) -> None:
        def usual_at(share: float) -> float:
            return float(np.median([np.quantile(np.abs(each - origin), share) for each in known]))

        is_peaked, ends = self._field in ("rho", "pressure"), (self.norm.vmin, self.norm.vmax)
        usual = usual_at(1 if is_peaked else 0.9)
        self._is_bent = ends[1] - origin > _EXTREME * usual > 0
        if self._is_bent and is_peaked:
            self.norm, self._remark = PowerNorm(0.5, *ends), "square-root scale"
        elif self._is_bent:
            usual = usual_at(0.3) or usual
            ways = (lambda v: np.arcsinh((v - origin) / usual)), (lambda w: origin + usual * np.sinh(w))
            self.norm, self._remark = FuncNorm(ways, *ends), "asinh scale"

    @property
    def is_dark(self) -> bool:
        """At its low end, where most of a picture is."""
        return bool(np.mean(colormaps.get_cmap(self.cmap)(0.0)[:3]) < 0.4 and self._field in _LOOKS)

    def add_bar(self, image: Any, panels: list[Any], label: str) -> None:
        (low, high), norm = self._range, self.norm
        extend = ("neither", "min", "max", "both")[int(low < norm.vmin) + 2 * int(high > norm.vmax)]
        label += f"\n({self._remark})" if self._remark else ""
        bar = panels[0].figure.colorbar(image, ax=panels, label=label, extend=extend, aspect=15, pad=0.02)
        if self._is_bent:  # Evenly spaced values would crowd together.
            values = np.asarray(norm.inverse(np.linspace(0.05 * (norm.vmin == -norm.vmax), 0.95, 5)))
            digits = -np.floor(np.log10(0.7 * np.gradient(values))).astype(int)
            ticks = [round(value, places) + 0.0 for value, places in zip(values.tolist(), digits.tolist(), strict=True)]
            ticks = [tick for tick in ticks if norm.vmin <= tick <= norm.vmax]
            bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])


def colours_for(count: int, cmap: Any, are_times: bool) -> list[Any]:
    if cmap or are_times:
        return list(colormaps.get_cmap(cmap or "viridis")(np.linspace(0, 0.85, count)))
    return [f"C{index}" for index in range(count)]
