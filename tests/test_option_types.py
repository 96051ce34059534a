"""Every option is checked for its type, and methods compare by all of theirs."""

import inspect
from dataclasses import fields, replace

import numpy as np
import pytest

import manyflow as mf
from manyflow.decomposition.methods import METHODS, as_method

WRONG = {"bool": [4, "no", 0.5], "int": [True, "3", 2.5], "float": [True, "3"], "str": [3]}


def wrong_values(annotation):
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return WRONG.get(text.removesuffix(" | None"), [])


@pytest.mark.parametrize("name", [n for n in mf.__all__ if inspect.isfunction(getattr(mf, n))])
def test_a_function_names_an_option_of_the_wrong_type(name):
    function = getattr(mf, name)
    parameters = inspect.signature(function).parameters.values()
    required = [None for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    for option in (p for p in parameters if p.default is not p.empty):
        for value in wrong_values(option.annotation):
            with pytest.raises(mf.InputError, match=option.name):
                function(*required, **{option.name: value})


@pytest.mark.parametrize("name", METHODS)
def test_a_method_names_an_option_of_the_wrong_type(name):
    for option in fields(method := as_method(name)):
        for value in wrong_values(option.type):
            with pytest.raises(mf.InputError, match=option.name):
                replace(method, **{option.name: value})


@pytest.mark.parametrize("on", [1, np.True_, True])
def test_a_switch_may_be_zero_or_one(on):
    assert (
        mf.read("braess", two_way=on).network.link_count
        == 2 * mf.read("braess", two_way=0).network.link_count
    )
    assert mf.PathNewton(coupled=1 - on).coupled is False


def test_a_count_may_be_written_as_a_whole_float():
    assert mf.solve(mf.read("city:6,8"), mf.PathNewton(max_iterations=2.0), gap=0).iterations == 2


@pytest.mark.parametrize(
    "method", [mf.DesignSearch(max_nodes=5), mf.Monolith(arrays=True), mf.FrankWolfe(inner_steps=2)]
)
def test_methods_with_other_options_differ(method):
    assert method != type(method)()
    assert method == replace(method)
