"""`ensemble portrait`: the phase portrait at one parameter set."""

import argparse
from pathlib import Path

import ensemble as en
from ensemble.cli import _inputs, _options, _outputs


def register(commands: _options.Commands) -> None:
    parser = _options.add_command(
        commands,
        "portrait",
        run,
        "draw the phase portrait, with its equilibria, cycles and separatrices",
        "stage_competition --set alpha2=0.35 --states u1,u3 --plot portrait.png",
    )
    _options.add_model(parser)
    parser.add_argument(
        "--states",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="X,Y",
        help="the two or three states on the axes (default: the first and the last)",
    )
    parser.add_argument(
        "--start",
        action="append",
        type=lambda text: [_options._named(_options.number)(pair) for pair in text.split(",")],
        metavar="STATE=VALUE,...",
        help="where an orbit begins (repeatable; default: the model's own start)",
    )
    parser.add_argument("--t", type=_options.number, metavar="T", help="how long the orbits run")
    parser.add_argument(
        "--burn-in", type=_options.number, metavar="T", help="leave out the orbits before this time"
    )
    parser.add_argument(
        "--limit",
        action="append",
        default=[],
        type=_options._named(_options._span),
        metavar="STATE=LO:HI",
        help="the range in view (repeatable)",
    )
    parser.add_argument("--no-cycles", action="store_true", help="do not look for cycles")
    group = parser.add_argument_group("output")
    group.add_argument(
        "--plot",
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="save the figure, as .png, .pdf or .svg",
    )
    group.add_argument("--overwrite", action="store_true", help="replace a file that exists")
    group.add_argument("-q", "--quiet", action="store_true", help="no summary")
    parser.set_defaults(output=None)


def run(args: argparse.Namespace) -> None:
    _outputs.check_outputs(args)
    model = _inputs.model_from(args)
    starts = args.start and [_options.by_name(pairs, "--start") for pairs in args.start]
    solid = len(args.states or ()) == 3
    with _outputs.figure_at(args.plot, args.overwrite, "3d" if solid else None) as ax:
        en.plot.phase_portrait(
            model,
            starts=starts,
            limits=_options.by_name(args.limit, "--limit"),
            cycles=not args.no_cycles,
            ax=ax,
            **_options.given(args, ("states", "t", "burn_in")),
        )
    if not args.quiet:
        print(f"Saved {args.plot}")
