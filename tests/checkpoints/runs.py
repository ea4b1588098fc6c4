"""The two calls that keep a checkpoint, on the inputs of the fixtures."""

import json

import numpy as np

import jaxlens as jl
from jaxlens._bandpowers.modelled import ModelSimulations
from jaxlens._estimators import search
from tests.bandpowers import tiny
from tests.bandpowers.test_use import released_inputs
from tests.estimators.test_checkpoint import run


def reconstruction(path):
    return run(path).potential


def spectrum(path, **options):
    options = tiny.SETTINGS | {"simulations": 4} | options
    return jl.lensing_spectrum(*released_inputs(), **options, checkpoint=path).values


def before_steps(monkeypatch, actions):
    """Calls actions[n] before the nth step of a search, or simulation of a spectrum."""
    calls = []

    def preceded(function):
        def wrapper(*arguments):
            calls.append(None)
            actions.get(len(calls), lambda: None)()
            return function(*arguments)

        return wrapper

    monkeypatch.setattr(search, "step", preceded(search.step))
    monkeypatch.setattr(ModelSimulations, "simulate", preceded(ModelSimulations.simulate))
    return calls


def contents(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(str(arrays.pop("header"))), arrays
