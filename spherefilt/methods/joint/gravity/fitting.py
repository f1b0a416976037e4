"""Learning the signal and the noise of a stack by turns, each from the estimate that they give."""

from dataclasses import replace

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import fast_grid
from spherefilt.methods.joint.gravity import steps, stripes, tables
from spherefilt.methods.joint.gravity.model import Memory, Model
from spherefilt.methods.joint.gravity.parts import Part
from spherefilt.methods.joint.gravity.start import Start
from spherefilt.methods.joint.gravity.stripes import Modes
from spherefilt.runtime import progress

_WARM_ROUNDS = 6  # for the noise alone; the strengths are still even, so one step solves each
_ROUNDS = 3  # for the signal too
_LESSONS = 2  # within each of those: a trend or a season has sharper edges to learn
_STEPS = 12  # of the solver, for the months in one round
_TERM_STEPS = 30  # and for the terms in one lesson, which starts where the last has ended
_MEMORIES = np.geomspace(0.05, 1, 10).tolist()  # years


def learnt(anomalies: Array, used: Array, start: Start, threads: int) -> Model:
    """The model of a table of anomalies by degree."""
    years, grid = start.timeline.years, fast_grid(len(anomalies))
    *terms, rest = (Part(shape, np.full(grid.size, k), grid, threads) for shape, k in start.signals)
    modes = Modes.of(start.scatter, len(years), rest.spectrum, used)
    level = np.broadcast_to(start.level, anomalies.shape)
    model = Model(years, np.ones(len(years), bool), start.timeline, modes, level, terms, rest)
    for _ in progress.steps("Learning the noise", _WARM_ROUNDS):
        data = tables.times(model.modes.forth, anomalies)
        fields, variances = model.fields(data)
        _learn_noise(model, model.rests(data, fields, 1)[0], *model.error(variances))
    for date, part in steps.found(model, tables.times(model.modes.forth, anomalies)):
        model.timeline = replace(model.timeline, steps=(*model.timeline.steps, date))
        model.terms.append(part)
    for turn in progress.steps("Learning the signal", _ROUNDS):
        data = tables.times(model.modes.forth, anomalies)
        fields, variances = model.fields(data, _TERM_STEPS, _LESSONS)
        noise, found = model.rests(data, fields, _STEPS)
        gain, error = model.error(variances)
        rest.learn(powers := rest.powers(found, model.level, model.modes))
        if not turn:  # only once: a knot of stripes would grow with each search
            rest.find_events(powers)
        model.timeline = replace(model.timeline, steps=steps.redated(model, data, fields))
        model.memory = _memory(model, tables.times(model.modes.back, found))
        _learn_noise(model, noise, gain, error)
    return model


def learn_month(model: Model, data: Array, fields: Array) -> None:
    """Set the noise and the events of a model of one new month, with all else held."""
    modes, rest = model.modes, model.rest
    model.level = model.level * modes.noise_level(data - fields @ model.design.T).clip(1e-9)
    for turn in range(_WARM_ROUNDS + _ROUNDS):
        noise, found = model.rests(data, fields, _STEPS)
        if turn == _WARM_ROUNDS:
            rest.find_events(rest.powers(found, model.level, modes))
        hidden = rest.gain(model.level, modes) * model.level
        model.level = stripes.levels(tables.squared(noise) + hidden, modes.counts)


def _learn_noise(model: Model, noise: Array, gain: Array, error: Array) -> None:
    """A step of expectation-maximisation, from the noise's estimate and its error variance."""
    modes, size = model.modes, len(noise)
    hidden = error + (1 - gain) ** 2 / model.weights.sum(axis=2, keepdims=True)  # that of c
    level = stripes.levels(tables.squared(noise) + hidden, modes.counts)
    model.level = level / np.exp(np.log(level).mean(axis=2, keepdims=True))
    scatter = stripes.scatter_of(noise / np.sqrt(model.level))
    scatter += np.eye(size) * np.mean(hidden / model.level, axis=2, keepdims=True)
    scatter = modes.back @ scatter @ modes.back.mT
    model.modes = Modes.of(scatter, noise.shape[2], model.rest.spectrum, modes.used)


def _memory(model: Model, rest: Array) -> Memory:
    """The one that best fits the products of the months' `rest`, after the terms are out."""
    from scipy.optimize import nnls

    pairs = (np.sqrt(tables.copies(len(rest))) * rest).reshape(-1, rest.shape[2])
    products, left, fits = (pairs.T @ pairs.conj()).real, model.left_by_terms, []
    for years in _MEMORIES:
        red = left @ Memory(1, years).correlation(model.years) @ left
        (lasting, white), misfit = nnls(np.c_[red.ravel(), left.ravel()], products.ravel())
        fits.append((misfit, Memory(lasting / (lasting + white), years)))
    return min(fits)[1]
