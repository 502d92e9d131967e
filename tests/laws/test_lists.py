"""The lists of designs and of calls leave nothing public out."""

import inspect
import re

import pytest

import osmee
from tests.laws.calls import CALLS, Asked, Refused
from tests.laws.designs import DESIGNS, Case
from tests.laws.laws import LAWS

#: What the laws themselves call, and what takes no fitted model.
OUTSIDE_THE_CALLS = {
    "GAM.from_formula", "GAM.fit", "GAMResults.save", "GAMResults.remove_data",
    "osmee.gam", "osmee.load", "osmee.distribution", "osmee.plan",
}  # fmt: skip
#: Settings, and statsmodels' summary, which only lays out text.
NOT_RESULTS = (osmee.AR1, osmee.Survey, osmee.GAMSummary, osmee.OsmeeError, osmee.OsmeeWarning)


def options(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name for each in parameters if each.default is not each.empty}


@pytest.mark.parametrize("term", ["me", "mc"])
def test_every_option_of_a_term_is_in_a_design(term):
    calls = [
        found
        for design in DESIGNS.values()
        for found in re.findall(rf"\b{term}\(.*?\)(?= [+~]|$)", design.formula)
    ]
    assert options(getattr(osmee, term)) - set(re.findall(r"(\w+)=", " ".join(calls))) == set()


def test_every_argument_of_gam_and_fit_is_in_a_design():
    assert options(osmee.gam) - {"family"} == {name for d in DESIGNS.values() for name in d.gam}
    assert options(osmee.GAM.fit) == {name for d in DESIGNS.values() for name in d.fit}


def test_every_public_member_is_in_a_call():
    public = set()
    for name in osmee.__all__:
        if inspect.isroutine(member := getattr(osmee, name)):
            public.add(f"osmee.{name}")
        elif inspect.isclass(member) and member not in NOT_RESULTS:
            public |= {f"{name}.{each}" for each in dir(member) if not each.startswith("_")}
    assert public - OUTSIDE_THE_CALLS == {name for call in CALLS.values() for name in call.members}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_uses_the_members_that_it_names(name):
    source = inspect.getsource(CALLS[name].answer)
    body = source[source.index("def ") :]
    assert [each for each in CALLS[name].members if each.split(".")[1] not in body] == []


@pytest.mark.slow
def test_no_call_is_refused_by_every_design():
    fits = [Asked(Case.of(DESIGNS[name])) for name in ("repeats", "cox", "error bars")]
    assert [n for n in CALLS if all(isinstance(each.answer(n), Refused) for each in fits)] == []


def test_an_exemption_names_a_law():
    assert {law for design in DESIGNS.values() for law in design.exempt} <= set(LAWS)
