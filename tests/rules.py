"""The special rules of the default method, each with a way to switch it off."""

import math
from unittest import mock

import numpy as np

from pmfg.solvers import settings
from pmfg.solvers.newton import step
from pmfg.solvers.newton.continuation import Continuation
from pmfg.solvers.newton.controller import Controller
from pmfg.solvers.newton.homotopy import Homotopy, _OfPopulation
from pmfg.solvers.newton.trust_region import TrustRegion
from pmfg.solvers.newton.update import Update


def setting(record, **values):
    return lambda: mock.patch.multiple(getattr(settings, record), **values)


def changed(owner, name, change):
    """`change` takes the original function, and then its arguments."""
    original = getattr(owner, name)
    return lambda: mock.patch.object(owner, name, lambda *arguments, **keys: change(original, *arguments, **keys))


def then_set(owner, name, **attributes):
    def change(original, self, *arguments):
        original(self, *arguments)
        vars(self).update(attributes)

    return changed(owner, name, change)


def _without_filter(is_acceptable, k, untaken, tried):
    return is_acceptable(k, untaken, tried._replace(residuals=untaken.residuals))


def _without_shortest(is_acceptable, k, untaken, tried):
    return is_acceptable(k, untaken, tried._replace(length=1.0))


def _with_any_sign(longest, region, whole, shift, scales, is_one_signed):
    return longest(region, whole, shift, scales, np.zeros_like(is_one_signed))


def _without_radius(longest, region, *arguments):
    with mock.patch.object(region, "last", 0 * region.last):
        return longest(region, *arguments)


def _with_fixed_factor(advance, controller, homotopy):
    controller.merits = [0.0] * settings.CONTINUATION.wanted_steps
    return advance(controller, homotopy)


def _never_brief(initialise, homotopy, *arguments):
    initialise(homotopy, *arguments)
    if homotopy.is_brief:
        homotopy.is_brief, homotopy.handover = False, 0.0


OFF = {
    "line search": changed(step, "is_acceptable", lambda _, k, untaken, tried: math.isfinite(tried.merit_after)),
    "slack": setting("NEWTON", slack=0),
    "filter": changed(step, "is_acceptable", _without_filter),
    "shortest step": changed(step, "is_acceptable", _without_shortest),
    "fraction to the boundary": changed(Update, "move", lambda move, *a, **k: move(*a, **k)._replace(kept=0.0)),
    "floor under a source": changed(Update, "move", lambda move, *a, **k: move(*a, **k)._replace(least=1e-100)),
    "low-density limiter": changed(Update, "limit", lambda *_: None),
    "regularised closing step": setting("NEWTON", regularisation=0),
    "least spread": setting("NEWTON", least_spread=1e-9),
    "unit of phi at order 2": setting("NEWTON", value_cells=10**9),
    "robust linear solver": changed(Continuation, "_adapt_linear_solver", lambda *_: False),
    "predictor": changed(Controller, "advance", lambda advance, *a: 0 * advance(*a)),
    "step control": changed(Controller, "advance", _with_fixed_factor),
    "contraction": changed(Controller, "has_contracted", lambda *_: True),
    "spreading viscosity": setting("HOMOTOPY", spreading=0),
    "damping viscosity": setting("HOMOTOPY", damping=0),
    "negligible viscosity": setting("HOMOTOPY", unnoticed=1e-9),
    "coarse viscosity": then_set(_OfPopulation, "__init__", _coarse_viscosities=0.0),
    "brief homotopy": changed(Homotopy, "__init__", _never_brief),
    "no coarsening of small systems": setting("LEVELS", factorised_size=0),
    "trust radius": changed(TrustRegion, "longest", _without_radius),
    "one-signed aggregates": changed(TrustRegion, "longest", _with_any_sign),
    "nonlinear elimination": then_set(TrustRegion, "note", settling=0),
    "active sets": setting("TRUST_REGION", active_sets=1),
    "relaxation": setting("DOUGLAS_RACHFORD", relaxation=1),
    "step for rho": setting("DOUGLAS_RACHFORD", density_step=1),
    "margin for kernels": setting("DOUGLAS_RACHFORD", nonlocal_margin=0),
    "start from splitting": setting("DOUGLAS_RACHFORD", near=0),
    "early check": then_set(Homotopy, "__init__", lasts=False),
}
