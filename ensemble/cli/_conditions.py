"""`ensemble conditions`: the equilibria in closed form, with their existence and stability."""

import argparse

import ensemble as en
from ensemble.cli import _inputs, _options


def register(commands: _options.Commands) -> None:
    parser = _options.add_command(
        commands,
        "conditions",
        run,
        "derive each equilibrium, and when it exists and is stable",
        "rosenzweig_macarthur --latex",
    )
    _options.add_model(parser)
    parser.add_argument("--latex", action="store_true", help="print LaTeX, with the equations")
    parser.add_argument(
        "--time-limit",
        type=_options.number,
        metavar="SECONDS",
        help="for all the algebra (default: 30)",
    )
    parser.add_argument(
        "--positive",
        nargs="*",
        metavar="NAME",
        help="assume only these parameters positive (default: those whose value is)",
    )


def run(args: argparse.Namespace) -> None:
    model = _inputs.model_from(args)
    found = en.conditions(model, **_options.given(args, ["time_limit", "positive"]))
    if args.latex:
        print(*(f"\\[\n{part.to_latex()}\n\\]" for part in (model, found)), sep="\n")
    else:
        print(found)
