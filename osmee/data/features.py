"""The features of a model, by the names that the table of refusals has for them."""

from __future__ import annotations

from collections.abc import Container

from osmee.common.refusals import Features
from osmee.formula.specs import Formula
from osmee.responses.families.measured import MeasuredGaussian
from osmee.responses.family import Family
from osmee.responses.inverse_links import link_name


def model_features(formula: Formula, family: Family, given: Container[str]) -> Features:
    """List a model's features. `given` names the optional arguments of gam() that it has."""
    latent, name = formula.latent, family.name
    groups = sorted({spec.group for spec in latent if spec.group})
    is_mixed = bool(formula.factors) and not all(spec.group for spec in latent)
    other = next((spec.label for spec in latent if not spec.differential), False)
    labelled = [spec for spec in formula.errors if spec.differential]
    is_paired = any(b == len(formula.errors) for _, b, _ in formula.correlations)
    is_by_row = bool(formula.correlation_columns(False))
    arguments = ("exposure", "var_weights", "freq_weights", "survey", "validation", "readings")
    link = link_name(family.link)
    return {f"{each}=": each in given for each in arguments} | {
        "an offset": bool(formula.offsets) or "offset" in given,
        "zeros=": "zeros" in family.parts,
        "dispersion=": "dispersion" in family.parts and "zeros" not in family.parts,
        "correlation=": formula.series is not None,
        "re()": formula.random and formula.random[0].label,
        "group=": groups and f"group={groups[0]}",
        "a second group= column": groups[1:] and f"group={groups[1]}",
        "a noisy term without group= beside mc()": is_mixed,
        "time=": any(spec.time for spec in formula.errors),
        "occasion=": any(spec.occasion for spec in formula.errors),
        "a second noisy term": len(latent) > 1,
        "mc()": formula.factors and formula.factors[0].label,
        "scale=": isinstance(family, MeasuredGaussian) and not family.estimated,
        "differential=True": "a validated response" if formula.guessed else formula.is_differential,
        "lod=": any(spec.lod for spec in labelled),
        "upper=": any(spec.upper for spec in labelled),
        "missing=": any(spec.keeps_gaps for spec in labelled),
        "a noisy term without truth=": other,
        "error_corr= by row": is_by_row,
        "error_corr= with the response": is_paired,
        "me() as the response": formula.response_error is not None,
        "mc() as the response": formula.response_classes is not None,
        "matched sets": formula.is_conditional,
        "a Cox model": formula.survival and not formula.is_conditional,
        "an ordinal response": name == "ordinal",
        "a multinomial response": name == "multinomial",
        "a family other than gaussian": "gaussian" not in name.split() and f"the {name} family",
        "a family other than binomial": name != "binomial" and f"the {name} family",
        "a family with no likelihood": not family.has_likelihood and f"this {name} family",
        "a censored or heavy-tailed response": family.main.needs_likelihood
        and not formula.survival,
        "a link other than the identity": link != "identity" and f"the {link} link",
    }
