"""Denoising a stack, and the account of it. `docs/stacks.md` lists the report's keys."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry.fields import Field
from spherefilt.io import formats, layers
from spherefilt.io.dataset import Dataset
from spherefilt.methods import uncertainty
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.table import METHODS
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.options.schema import Options
from spherefilt.pipeline import headers, models, reporting
from spherefilt.pipeline.denoising import Denoised, Denoiser, Prepared
from spherefilt.pipeline.stacks import beside
from spherefilt.pipeline.stacks.stack import Stack, has_data
from spherefilt.runtime import notes, progress

if TYPE_CHECKING:
    from spherefilt.methods.posterior import JointPosterior

log = logging.getLogger(__name__)

_ALIKE = (
    "version",
    "spherefilt",
    "grid",
    "bandlimit",
    "unit",
    "method",
    "parameters",
    "deconvolved",
)
_CHANCE = 3.0  # how many times the scatter of the noise's energy an error must be, as for one map
_ERRORS = ("error_rms_before", "error_rms_after")
_AMPLITUDES = ("input_rms", *_ERRORS, "out_of_band_rms", "out_of_band_kept_rms")


@dataclass(frozen=True, eq=False)
class DenoisedStack:
    stack: Stack
    results: dict[Dataset, Denoised]  # for each layer that has data
    report: dict[str, Any]
    described: list[Dataset]  # the files, with the beam and unit of their outputs
    held: dict[str, list[Field]]  # each file's "output" and any "uncertainty"; `results` are views

    def datasets(self, role: str) -> Iterator[Dataset]:
        """The "output", "residual" or "uncertainty" of each file, to be written as the file was."""
        if role == "residual":
            fields = self._joined(
                lambda x: self.results[x].residual() if x in self.results else x.field
            )
            return map(formats.derived, self.stack.files, fields)
        if role == "output":
            return map(Dataset.with_field, self.described, self.held[role])
        return map(partial(formats.derived, signed=False), self.described, self.held[role])

    def drawn(self, seed: int, number: int) -> Iterator[Dataset]:
        """One draw from the posterior, for each file."""
        samplers = {layer: each.sampler for layer, each in self.results.items() if each.sampler}
        fields = dict(zip(samplers, self._posterior.draw(seed, number), strict=True))

        def field_of(layer: Dataset) -> Field:
            return samplers[layer].as_output(fields[layer]) if layer in fields else layer.field

        return map(formats.derived, self.described, self._joined(field_of))

    @cached_property
    def _posterior(self) -> "JointPosterior":
        from spherefilt.methods.posterior import JointPosterior

        return JointPosterior([x.sampler.posterior for x in self.results.values() if x.sampler])

    def _joined(self, field_of: Callable[[Dataset], Field]) -> Iterator[Field]:
        for data, own in self.stack.regrouped(self.stack.layers):
            yield layers.joined(data.field, map(field_of, own))


class Finished(NamedTuple):
    layer: Dataset
    result: Denoised
    error: float | None  # its rms, even if one map is too small to bear it out


class LayerDenoiser:
    """It learns what a stack's layers share, and then denoises any of them, once."""

    def __init__(self, stack: Stack, options: Options, threads: int) -> None:
        self._stack, self._denoiser = stack, Denoiser(options, threads)
        self._prepared: dict[int, Prepared] = {}
        owns, mask = beside.by_layer(stack, options), None
        for file, held in stack.regrouped(list(zip(stack.layers, owns, strict=True))):
            given = [options.updated(**own) for _, own in held]
            headers.check_shared(file, [layer for layer, _ in held], given)
        for k, (layer, own) in enumerate(zip(stack.layers, owns, strict=True)):
            if not has_data(layer):
                log.warning(
                    f"{layer.source} has no data, or one value everywhere, and is left as it is"
                )
                continue
            preparer = Denoiser(options.updated(**own), threads) if own else self._denoiser
            obs = (prepared := preparer.prepare(layer)).obs
            # Layers mostly have one mask, and their transforms would take too much memory.
            mask = mask if np.array_equal(obs.mask, mask) else obs.mask  # type: ignore[arg-type]
            self._prepared[k] = replace(prepared, obs=replace(obs, mask=mask))
        self.numbers = {k: place for place, k in enumerate(self._prepared)}  # of those with data
        self._estimate = _estimator(list(self._prepared.values()), options)

    def finished(self, number: int) -> Finished:
        prepared, estimate = self._prepared.pop(number), self._estimate(self.numbers[number])
        error = _error(estimate, prepared.obs)
        result = self._denoiser.finish(prepared, "joint", estimate)
        if result.report["resolution_arcmin"] and (size := getattr(estimate, "resolved", 0)):
            # As for one map, but the other layers pass what this one's beam does not.
            width = 4 * math.log(2) / models.real_bandlimit(prepared.obs.patch, size)
            result.report["resolution_arcmin"] = 60 * math.degrees(width)
        return Finished(self._stack.layers[number], result, error)


def denoised(stack: Stack, options: Options, threads: int) -> DenoisedStack:
    names = [layer.source for layer in stack.layers]
    with notes.merged(names):
        denoiser = LayerDenoiser(stack, options, threads)
    with notes.merged(names):
        numbers = list(denoiser.numbers)
        steps = progress.steps("Denoising the layers", len(numbers))
        return assembled(stack, (denoiser.finished(numbers[i]) for i in steps), options)


def assembled(stack: Stack, finished: Iterable[Finished], options: Options) -> DenoisedStack:
    """Each layer is put straight into its file's array, so that none is held twice."""
    roles = ["output", "uncertainty"][: 1 + bool(options.uncertainty)]
    held = {
        role: [replace(x.field, values=np.empty_like(x.field.values)) for x in stack.files]
        for role in roles
    }
    places = {
        role: dict(zip(stack.layers, chain(*map(layers.views, held[role])), strict=True))
        for role in roles
    }

    def placed(role: str, layer: Dataset, field: Field) -> Field:
        places[role][layer][:] = field.values
        return replace(field, values=places[role][layer])

    results, errors = {}, []
    for layer, result, error in finished:
        clean = result.clean.with_field(placed("output", layer, result.clean.field))
        spread = result.uncertainty and placed("uncertainty", layer, result.uncertainty)
        noise = result.noise and CorrelatedNoise(
            Isotropic(result.noise.spectrum(), clean.field.kind)
        )
        results[layer] = replace(result, clean=clean, uncertainty=spread, noise=noise)
        errors.append(error)
    for role, layer in product(roles, set(stack.layers) - set(results)):
        placed(role, layer, layer.field)
    report = report_of(stack, results, errors)
    report["parameters"] = options.settings_of(METHODS["adaptive"].settings)
    described = [
        headers.shared(file, [results[each].clean for each in own if each in results])
        for file, own in stack.regrouped(stack.layers)
    ]
    return DenoisedStack(stack, results, report, described, held)


def _estimator(prepared: Sequence[Prepared], options: Options) -> Callable[[int], Estimate]:
    from spherefilt.methods.joint import shared

    observations, names = [replace(x.obs) for x in prepared], [x.data.source for x in prepared]
    settings = options.settings_of(METHODS["adaptive"].settings)
    return shared.estimator(observations, names, **settings)


def report_of(
    stack: Stack, results: dict[Dataset, Denoised], errors: list[float | None]
) -> dict[str, Any]:
    """The keys of one map's report for the whole stack, and then each layer's own."""
    reports = [each.report for each in results.values()]
    whole = {**dict.fromkeys(reports[0]), **{key: reports[0][key] for key in _ALIKE}}
    whole |= {key: overall([each[key] for each in reports]) for key in _AMPLITUDES}
    whole["input"] = stack.name
    whole["seen_share"] = float(np.mean([each["seen_share"] for each in reports]))
    if reports[0]["spikes_removed"] is not None:
        whole["spikes_removed"] = sum(each["spikes_removed"] for each in reports)
    if whole["error_rms_after"] is None and _is_measurable(errors, results):
        whole["error_rms_after"] = overall(errors)
    elif reasons := Counter(filter(None, (each["no_error_reason"] for each in reports))):
        whole["no_error_reason"] = reasons.most_common(1)[0][0]
    if all(noises := [each["noise"] for each in reports]):
        whole["noise"] = {
            "source": _common(each["source"] for each in noises),
            "power": np.mean([each["power"] for each in noises], axis=0).tolist(),
            "rms": [overall(each) for each in zip(*(n["rms"] for n in noises), strict=True)],
            "colour": _common(each["colour"] for each in noises),
            "uneven": any(each["uneven"] for each in noises),
            "rms_doubt": overall([each["rms_doubt"] for each in noises]),
        }
    total, before, after = (whole[key] for key in ("input_rms", *_ERRORS))
    if before and total > before:
        for key, error in [("snr_before_db", before), ("snr_after_db", after)]:
            whole[key] = reporting.decibels(total**2 - before**2, error**2) if error else None
    if stack.mixes_units:
        whole |= dict.fromkeys(("unit", "noise", "snr_before_db", "snr_after_db", *_AMPLITUDES))
        whole["no_error_reason"] = "the layers differ in unit; each has its own figures"
    own = [key for key in reports[0] if key not in (*_ALIKE, "input")]
    whole["layers"] = [
        {
            "name": layer.source,
            "time": layer.layers[0].time or None,
            "unit": layer.unit,
            **{key: results[layer].report[key] if layer in results else None for key in own},
        }
        for layer in stack.layers
    ]
    return whole


def _error(estimate: Estimate, obs: Observation) -> float | None:
    """A layer's rms error, even if one map is too small to bear it out."""
    if estimate.caveat == uncertainty.TOO_SMALL:
        estimate = replace(estimate, caveat="")
    error = uncertainty.judged(estimate, obs).error
    return reporting.rms(error and error / float(obs.seen_share.mean()), obs.kind)


def _is_measurable(errors: list[float | None], results: dict[Dataset, Denoised]) -> bool:
    """Whether the stack's error stands out of the noise's energy, which scatters by √(2/values)."""
    before = overall([each.report["error_rms_before"] for each in results.values()])
    values = sum(np.isfinite(layer.field.values).sum() for layer in results)
    after = overall(errors)
    return bool(before and after and (after / before) ** 2 > _CHANCE * math.sqrt(2 / values))


def _common(words: Iterable[str | None]) -> str | None:
    first, *others = set(words)
    return "mixed" if others else first


def overall(values: Sequence[Any]) -> float | None:
    """The root mean square, unless a value is unknown."""
    return None if None in values else math.hypot(*values) / math.sqrt(len(values))
