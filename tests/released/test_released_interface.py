"""Every name, argument and default that has been released is still on offer.

``interface.txt`` lists them, each under all the objects that share it. A member without a
signature is an attribute, or belongs to another library; it need only exist.

At a release, add what is new. Nothing is ever dropped::

    PYTHONPATH=. python tests/released/test_released_interface.py --add OLDEST_PYTHON

OLDEST_PYTHON is the interpreter of an environment with the oldest libraries that we allow.
Inherited members come and go with those libraries, so only what both environments have is added.
"""

import argparse
import ast
import inspect
import json
import subprocess
import sys
import textwrap
import warnings
from collections import defaultdict
from functools import cache
from inspect import Parameter
from pathlib import Path

import pytest

import mortglm as mg

RECORD = Path(__file__).with_name("interface.txt")
HEADING = "# The released interface. See test_released_interface.py for how to add to it."
PROTOCOLS = ("__contains__", "__getitem__", "__iter__", "__len__")
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
MISSING = object()


def fit(model, data, formula="deaths ~ 1", **options):
    return model.from_formula(formula, data, exposure="exposure", **options).fit()


def fit_each_kind():
    """One fit for each kind of results, by the label of its model."""
    denmark = mg.datasets.load_denmark()
    whole_life = denmark.query("sex == 'male' and year == 1990 and age <= 98")
    both = denmark.query("70 <= age <= 89 and year >= 2003")
    men = both.query("sex == 'male'")
    last = men.query("year == 2012")
    standard = (last.deaths / last.exposure).set_axis(last.age)
    lives = mg.datasets.load_channing_house()
    return {
        "Brass": fit(mg.Brass, last, standard=standard),
        "ConvergingTrend": fit(mg.ConvergingTrend, denmark.query("sex == 'male'")),
        "Gompertz": fit(mg.Gompertz, last, "deaths ~ age"),
        "LeeCarterPoisson": fit(mg.LeeCarterPoisson, men),
        "LiLee": fit(mg.LiLee, both, population="sex"),
        "LinearLink": fit(mg.LinearLink, men),
        "M7": fit(mg.M7, men),
        "PerksNLS": fit(mg.PerksNLS, last, "deaths ~ age"),
        "RelativeHazard": fit(mg.RelativeHazard, last, standard=standard),
        "RenshawHaberman": fit(mg.RenshawHaberman, men, cohort_trend=False),
        "ShiftedLogistic": fit(mg.ShiftedLogistic, men, makeham="1"),
        "ShiftedStandard": fit(mg.ShiftedStandard, last[5:-5], standard=standard),
        "Siler": fit(mg.Siler, whole_life),
        "Smooth": fit(mg.Smooth, last, "deaths ~ ps(age)"),
        "records": mg.Gompertz.from_records("died ~ age", lives).fit(),
    }


def handed_back(fits):
    """One of each kind of object that is neither a model nor its results."""
    men = mg.datasets.load_denmark().query("sex == 'male' and 70 <= age <= 89 and year >= 2003")
    law = fits["Gompertz"]
    surface = fits["LeeCarterPoisson"]
    link = fits["LinearLink"]
    trend = fits["ConvergingTrend"]
    table = law.life_table()
    forecast = surface.forecast(50)
    return {
        "backtest": mg.backtest(surface, 1, origins=[2011], progress=False),
        "bootstrap": law.bootstrap(5, rng=0, progress=False),
        "cohort-forecast": fits["M7"].forecast(3),
        "derived-life-table": link.life_table(14.0),
        "derived-tables": link.derive(14.0),
        "forecast": forecast,
        "goodness-of-fit": law.goodness_of_fit(),
        "groups": mg.fit_groups(mg.Gompertz, "deaths ~ age", men, "year", exposure="exposure"),
        "life-table": table,
        "life-tables": mg.LifeTable.from_frame(men),
        "link-forecast": link.forecast(3),
        "lr-test": mg.lr_test(law, fits["PerksNLS"]),
        "nonlinear-test": law.wald_test_nonlinear(lambda params: params["age"] ** 2),
        "prediction": law.get_prediction(),
        "simulation": surface.simulate(3, nsim=5, rng=0, progress=False),
        "stability": mg.stability(law, ages=[(70, 80)]),
        "summary": law.summary(),
        "summary2": law.summary2(),
        "trend-forecast": trend.forecast(3),
        "trend-simulation": trend.simulate(3, nsim=5, rng=0, progress=False),
        "two-lives": table.joint(table, ages=(75, 72)),
        "two-lives-forecast": forecast.joint(forecast, ages=(75, 72), year=2013),
    }


@cache
def owners():
    """The package, its classes, and one of each kind of object that it hands back."""
    found = {"mortglm": mg, "datasets": mg.datasets}
    found |= {name: vars(mg)[name] for name in mg.__all__ if inspect.isclass(vars(mg)[name])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = fit_each_kind()
        found |= handed_back(fits)
    for label, results in fits.items():
        found[f"{label}-model"] = results.model
        found[f"{label}-results"] = results
    return found


def member_of(owner, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return getattr(owner, name)
        except (AttributeError, NotImplementedError, ValueError):
            return MISSING


def is_ours(member):
    return (getattr(member, "__module__", None) or "").partition(".")[0] == "mortglm"


def signature_of(member):
    """Return the arguments as source text, without ``self`` or annotations."""
    parameters = inspect.signature(member).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def describe(owner):
    """Yield each public member as ``name`` or ``name(arguments)``."""
    if owner is mg:
        names = [*mg.__all__, "__version__"]
    elif inspect.ismodule(owner):
        names = [name for name in dir(owner) if name.startswith("load_")]
    else:
        names = [name for name in dir(owner) if not name.startswith("_")]
        yield from (name for name in PROTOCOLS if is_ours(getattr(owner, name, None)))
    for name in names:
        member = member_of(owner, name)
        if member is MISSING:
            continue
        function = member.__init__ if inspect.isclass(member) else member
        is_tuple = inspect.isclass(member) and issubclass(member, tuple)
        has_signature = is_tuple or (inspect.isroutine(function) and is_ours(function))
        yield name + (signature_of(member if is_tuple else function) if has_signature else "")


def parse(signature):
    """Return the parameters of a signature's text. Defaults stay text, so 1 is not True."""
    arguments = ast.parse(f"def f{signature}: ...").body[0].args
    positional = arguments.posonlyargs + arguments.args
    padding = [None] * (len(positional) - len(arguments.defaults))
    defaults = dict(zip(positional, padding + arguments.defaults, strict=True))
    defaults |= dict(zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True))
    kinds = {
        Parameter.POSITIONAL_ONLY: arguments.posonlyargs,
        Parameter.POSITIONAL_OR_KEYWORD: arguments.args,
        Parameter.VAR_POSITIONAL: [arguments.vararg],
        Parameter.KEYWORD_ONLY: arguments.kwonlyargs,
        Parameter.VAR_KEYWORD: [arguments.kwarg],
    }
    defaults = {node: ast.unparse(value) for node, value in defaults.items() if value}
    return [
        Parameter(node.arg, kind, default=defaults.get(node, Parameter.empty))
        for kind, nodes in kinds.items()
        for node in filter(None, nodes)
    ]


def faults(released, current):
    """Yield the ways in which a call that suited one signature may not suit the other."""
    old, new = parse(released), parse(current)
    before, now = ({p.name: p for p in side if p.kind not in VARIADIC} for side in (old, new))
    old_kinds, new_kinds = ({p.kind for p in side} for side in (old, new))
    for position, was in enumerate(old):
        if was.kind in VARIADIC:
            continue
        if (is_now := now.get(was.name)) is None:
            yield f"lost {was.name}"
        elif is_now.kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"takes {was.name} only as {is_now.kind.description}"
        elif was.kind in POSITIONAL and new.index(is_now) != position:
            yield f"moved {was.name}"
        elif was.default not in (Parameter.empty, is_now.default):
            yield f"changed the default of {was.name} from {was.default}"

    # ``(*args, **kwargs)`` passes a call on, so it never said what the call needs.
    passes_on = old_kinds.issuperset(VARIADIC)
    added = [p for name, p in now.items() if name not in before]
    if not passes_on:
        yield from (f"requires {p.name}" for p in added if p.default is p.empty)
    if Parameter.VAR_POSITIONAL in old_kinds and not passes_on:
        yield from (f"put {p.name} before its *arguments" for p in added if p.kind in POSITIONAL)
    if Parameter.VAR_POSITIONAL in old_kinds - new_kinds and not (passes_on and added):
        yield "lost its *arguments"
    if Parameter.VAR_KEYWORD in old_kinds - new_kinds and not added:
        yield "lost its **keywords, and names none in their place"


def read_record():
    """Return the members of each owner."""
    record = defaultdict(set)
    for block in RECORD.read_text().split("\n\n")[1:]:
        labels, _, members = block.partition(":\n")
        for label in labels.split():
            record[label].update(member.strip() for member in members.splitlines())
    return record


def write_record(record):
    """Write each member once, under all the owners that have it."""
    holders, blocks = defaultdict(list), defaultdict(list)
    for label, members in sorted(record.items()):
        for member in members:
            holders[member].append(label)
    for member, labels in sorted(holders.items()):
        blocks[" ".join(labels)].append(f"    {member}")
    paragraphs = [
        "\n".join([textwrap.fill(f"{labels}:", 100, break_on_hyphens=False), *members])
        for labels, members in sorted(blocks.items())
    ]
    RECORD.write_text("\n\n".join([HEADING, *paragraphs]) + "\n")


def test_the_released_interface_is_still_on_offer():
    record, broken = read_record(), []
    assert "Gompertz" in record
    for label, members in sorted(record.items()):
        owner = owners().get(label, MISSING)
        for line in sorted(members):
            name = line.partition("(")[0]
            member = MISSING if owner is MISSING else member_of(owner, name)
            unlisted = owner is mg and name not in (*mg.__all__, "__version__")
            if member is MISSING or unlisted:
                broken.append(f"{label}: {name} is gone")
            elif name != line and not callable(member):
                broken.append(f"{label}: {name} can no longer be called")
            elif name != line:
                found = faults(line.removeprefix(name), signature_of(member))
                broken += [f"{label}: {name} {fault}" for fault in found]
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("released", "current"),
    [
        ("(a, b=1)", "(a, b=1, c=2, *, d=3)"),
        ("(a)", "(a=1)"),
        ("(a, *, b=1, c=2)", "(a, c=2, *, b=1)"),
        ("(steps, **options)", "(steps, *, method=None)"),
        ("(*args, **kwargs)", "(path, remove_data=False)"),
        ("(*results)", "(*fits, scale=None)"),
    ],
)
def test_additions_pass(released, current):
    assert not list(faults(released, current))


@pytest.mark.parametrize(
    ("released", "current"),
    [
        ("(a, b=1)", "(a)"),
        ("(a, b=1)", "(a, **options)"),
        ("(a, b)", "(b, a)"),
        ("(a, b=1)", "(a, c=2, b=1)"),
        ("(a, b=1)", "(a, *, b=1)"),
        ("(a)", "(a, /)"),
        ("(a, b=1)", "(a, b)"),
        ("(a, b=1)", "(a, b=True)"),
        ("(a, **options)", "(a, *, b)"),
        ("(a, **options)", "(a)"),
        ("(*results)", "(*, results=None)"),
        ("(*results)", "(scale=None, *results)"),
    ],
)
def test_losses_fail(released, current):
    assert list(faults(released, current))


def main():
    parser = argparse.ArgumentParser(description="Add the present interface to the record.")
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--add", metavar="OLDEST_PYTHON", help="add what both environments have")
    action.add_argument("--json", action="store_true", help="print what this environment has")
    arguments = parser.parse_args()
    current = {label: sorted(describe(owner)) for label, owner in owners().items()}
    if arguments.json:
        json.dump(current, sys.stdout)
        return
    oldest = json.loads(subprocess.check_output([arguments.add, __file__, "--json"]))
    record = read_record()
    for label, members in current.items():
        record[label] |= set(members) & set(oldest[label])
    write_record(record)


if __name__ == "__main__":
    main()
