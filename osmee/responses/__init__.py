"""The responses give p(y | x), the distribution of the response at the true values.

A `Family` is that distribution, and a `Response` is a family bound to one block of rows. `families`
and `cox` hold the kinds, which this file registers by name. Read `family.py` first, and then
`two_moments.py`, which is the paper's case.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod import families as sm
from statsmodels.genmod.families import links

from osmee.common.errors import OsmeeError, check_choice, show
from osmee.responses.cox.hazards import Cox
from osmee.responses.families.categorical import Multinomial, Ordinal
from osmee.responses.families.continuous import Beta, Gamma, Gaussian, InverseGaussian
from osmee.responses.families.counts import (
    Binomial,
    NegativeBinomial,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
)
from osmee.responses.families.student import StudentT
from osmee.responses.families.tweedie import Tweedie
from osmee.responses.families.with_parts import DISPERSION, ZEROS, WithParts
from osmee.responses.family import Family

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(links.Identity(), estimated=True),
        Binomial(links.Logit()),
        Poisson(links.Log()),
        NegativeBinomial(links.Log(), estimated=True),
        Gamma(links.Log(), estimated=True),
        InverseGaussian(links.Log(), estimated=True),
        Tweedie(links.Log(), estimated=True, power_estimated=True),
        QuasiPoisson(links.Log(), estimated=True),
        QuasiBinomial(links.Logit(), estimated=True),
        Beta(links.Logit(), dispersion=0.2, estimated=True),
        Ordinal(links.Logit()),
        Multinomial(links.Logit()),
        Cox(links.Log()),
        StudentT(links.Identity(), estimated=True),
    )
}


def resolve_family(family: Any) -> Family:
    """Make a family from a name or from a statsmodels object, which is never modified.

    A name estimates its shape, and an object keeps its link and shape.
    """
    if isinstance(family, str):
        return FAMILIES[check_choice("family", family, list(FAMILIES))]
    if isinstance(family, type) and issubclass(family, sm.Family):
        raise OsmeeError(f"family={family.__name__} is a class. Call it: {family.__name__}().")
    kind = type(family)
    link: Any = copy.deepcopy(getattr(family, "link", None))
    if type(link).__module__ == links.__name__ and type(link).__name__.islower():
        link.__class__ = type(link).__mro__[1]  # logit and its kin are old names for Logit's
    if type(link) is links.Probit and type(link.dbn) is not type(stats.norm):
        link = links.CDFLink(link.dbn)
    _check_variance(family)
    if kind is sm.NegativeBinomial:
        if not family.alpha > 0:
            raise OsmeeError(f"NegativeBinomial(alpha={family.alpha}) needs an alpha above 0.")
        return NegativeBinomial(link, dispersion=float(family.alpha))
    if kind is sm.Tweedie:
        if family.var_power == 0:
            return Gaussian(link, estimated=True)
        if family.var_power < 1:
            raise OsmeeError(f"Tweedie(var_power={family.var_power}) needs 0, or 1 or more.")
        return Tweedie(link, estimated=True, power=float(family.var_power))
    for named in FAMILIES.values():
        if type(named.to_statsmodels()) is kind:
            return type(named)(link, estimated=named.estimated)
    raise OsmeeError(
        f"family={show(family)} is not supported. Give one of statsmodels' GLM families, such as "
        f"sm.families.Gamma(), or a name: {', '.join(FAMILIES)}."
    )


def with_further_parts(family: Family, zeros: bool, hurdle: Any, dispersion: bool) -> Family:
    """Give a family linear predictors for its zeros and its dispersion, if either is wanted.

    Beside zeros, a dispersion that is estimated has a predictor even if that is constant.
    """
    if not isinstance(hurdle, bool | np.bool_):
        raise OsmeeError(f"hurdle={show(hurdle)} must be True or False. The terms go in zeros=.")
    if hurdle and not zeros:
        raise OsmeeError('hurdle=True needs the terms of its zeros, as in zeros="1" or zeros="z".')
    for option, is_wanted, names in (
        (ZEROS, zeros, ("poisson", "negative_binomial", "gamma")),
        (DISPERSION, dispersion, ("gaussian", "t", "gamma", "beta", "negative_binomial")),
    ):
        if is_wanted and family.name not in names:
            raise OsmeeError(
                f"{option}= cannot be used with the {family.name} family. Drop it, or use one of "
                f"the families {', '.join(names)}."
            )
    if not (zeros or dispersion):
        return family
    family = replace(family, estimated=family.estimated or dispersion)
    parts = (ZEROS,) * zeros + (DISPERSION,) * family.estimated
    return WithParts.of(family, parts, bool(zeros and (hurdle or not family.is_count)))


def _check_variance(family: Any) -> None:
    """Refuse a family whose variance function is no longer the one that its class gives it."""
    kind, means = type(family), np.array([0.2, 0.7])
    if kind is sm.NegativeBinomial:  # assigning alpha leaves the function's own copy behind
        same = type(family.variance) is type(kind(alpha=1).variance)
    elif (
        isinstance(family, sm.Family) and getattr(sm, kind.__name__, None) is kind is not sm.Family
    ):
        usual = kind(var_power=family.var_power) if kind is sm.Tweedie else kind()
        same = np.allclose(family.variance(means), usual.variance(means))
    else:
        return
    if not same:
        raise OsmeeError(
            f"This {kind.__name__} family's .variance has been replaced, which is not supported. "
            "For a variance of mean ** p use sm.families.Tweedie(var_power=p), and for "
            'overdispersion family="negative_binomial", "quasipoisson" or "quasibinomial".'
        )
