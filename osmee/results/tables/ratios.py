"""What the exponential of a difference on the link scale is called."""

from __future__ import annotations

from osmee.common.errors import OsmeeError
from osmee.responses.cox.hazards import ConditionalLogit
from osmee.responses.family import Family
from osmee.responses.inverse_links import link_name


def ratio_name(family: Family) -> str:
    """Name the ratio, which is plain "ratio" if the link gives it no meaning of its own."""
    if family.n_predictors > 1:
        return "relative risk ratio"
    if isinstance(family, ConditionalLogit):
        return "odds ratio"
    if family.is_hazard or link_name(family.link) == "cloglog":
        return "hazard ratio"
    if family.has_log_link:
        return "rate ratio" if family.is_count else "ratio of means"
    return "odds ratio" if link_name(family.link) == "logit" else "ratio"


def check_ratios(family: Family) -> None:
    """Refuse ratios that the link does not allow.

    The identity link passes, since the response may be a logarithm.
    """
    if ratio_name(family) == "ratio" and (link := link_name(family.link)) != "identity":
        raise OsmeeError(
            f"exp=True gives no ratio under the {link} link. Drop it, or use "
            "contrast(a, b, ratio=True) for a ratio of means."
        )


def part_scale(family: Family, part: str) -> str:
    """Say what a further linear predictor stands for."""
    if part == "zeros":
        return f"log odds of {'a' if family.name.startswith('hurdle') else 'an extra'} zero"
    names = {"gaussian": "variance", "t": "squared scale", "negative_binomial": "alpha"}
    return "log " + (names | {"beta": "inverse precision"}).get(family.main.name, "scale")
