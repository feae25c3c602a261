"""Each command passes its arguments to the Python function of the same name, and `report` to `compare`."""

import gc
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import hybridvar
from hybridvar.cli.terminal import counting_runs, reporting, show, showing_progress, tell

app = typer.Typer(
    help="Hybrid ensemble-variational data assimilation.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML configuration.")]
Output = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the results.")]
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key; null unsets.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace finished results.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Leave out report.html.")]
Strict = Annotated[bool, typer.Option("--strict", help="Write the results, then exit with 3 if there is a doubt.")]

_DOUBTFUL = 3  # the exit status of a strict command that has a doubt


def _version(asked: bool) -> None:
    """Print the version and exit, if that was asked for."""
    if asked:
        print(hybridvar.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _imported(name: str) -> Callable[..., Any]:
    """Import a command's Python function. What the imports make stays alive, so no garbage is sought among it."""
    function: Callable[..., Any] = getattr(hybridvar, name)
    gc.freeze()
    return function


def _common(output: Path | None, settings: list[str] | None, overwrite: bool, no_report: bool) -> dict[str, Any]:
    """Turn the options that all commands have into the arguments of their Python functions."""
    from hybridvar.commands.results.output import DefaultFolder

    folder = output or DefaultFolder()
    return {"output": folder, "settings": settings or (), "overwrite": overwrite, "report": not no_report}


def _configured(name: str, help: str, has_progress: bool = True) -> Callable[..., None]:
    """Add a command that takes nothing but a configuration and the common options."""

    def command(
        config: Config,
        output: Output = None,
        settings: Settings = None,
        overwrite: Overwrite = False,
        no_report: NoReport = False,
        strict: Strict = False,
    ) -> None:
        with reporting():
            function = _imported(name)
            with showing_progress(), counting_runs() if has_progress else nullcontext() as progress:
                arguments = _common(output, settings, overwrite, no_report)
                if progress:
                    arguments["progress"] = progress
                result = function(config, **arguments)
            show(result.summary, result.folder)
        if strict and result.summary["doubts"]:
            tell("error: the result is in doubt, for the reasons in the warnings above.")
            raise typer.Exit(_DOUBTFUL)

    command.__doc__ = help
    return app.command(name)(command)


_analyse = _configured("analyse", "Analyse an ensemble with observations, and renew its members.", has_progress=False)
app.command("analyze", hidden=True)(_analyse)


@app.command()
def single_obs(
    config: Config,
    variable: Annotated[str, typer.Option(help="The observed variable.")],
    lat: Annotated[float | None, typer.Option(help="Degrees north.")] = None,
    lon: Annotated[float | None, typer.Option(help="Degrees east.")] = None,
    x: Annotated[float | None, typer.Option(help="In the grid's units, in place of --lon.")] = None,
    y: Annotated[float | None, typer.Option(help="In the grid's units, in place of --lat.")] = None,
    pressure: Annotated[str | None, typer.Option(help='With its unit, as in "850 hPa".')] = None,
    height: Annotated[str | None, typer.Option(help='Above sea level, in place of --pressure, as in "1500 m".')] = None,
    depth: Annotated[str | None, typer.Option(help="On levels of depth, as in '100 m'.")] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A column that the operator takes, in SI units.")
    ] = None,
    innovation: Annotated[float, typer.Option(help="Observed minus background.")] = 1.0,
    error: Annotated[float, typer.Option(help="The observation's standard deviation.")] = 1.0,
    weights: Annotated[str | None, typer.Option(help="Static weights to compare, as in 1,1/2,1/11.")] = None,
    output: Output = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
) -> None:
    """Show the increment from one observation."""
    with reporting():
        function = _imported("single_obs")
        arguments = _common(output, settings, overwrite, no_report)
        arguments |= {"lat": lat, "lon": lon, "x": x, "y": y, "pressure": pressure, "height": height, "depth": depth}
        columns = {name.strip(): value for name, _, value in (entry.partition("=") for entry in column or ())}
        arguments.update(innovation=innovation, error=error, columns=columns)
        with showing_progress():
            result = function(config, variable=variable, weights=weights, **arguments)
        show(result.summary, result.folder)


_configured("run", "Run a cycling experiment. Run it again, and it resumes.")
_configured("tune", "Choose weights, lengths and errors. A sweep or a search resumes.")
_configured("calibrate", "Estimate a static covariance from samples.")


@app.command()
def report(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Output folders; the first is the reference.")],
    output: Annotated[Path, typer.Option(help="A folder, or an .html file.")] = Path("runs/comparison"),
    overwrite: Overwrite = False,
    figures: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write each figure as PDF and SVG.")] = None,
) -> None:
    """Compare runs on one page."""
    with reporting():
        with showing_progress():
            result = _imported("compare")(runs, output=output, overwrite=overwrite, figures=figures)
        show(result.summary, result.page)


@app.command()
def check(
    config: Config,
    output: Output = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
) -> None:
    """Run adjoint, gradient and impulse tests on your own set-up."""
    with reporting():
        function = _imported("check")
        arguments = _common(output, settings, overwrite, no_report)
        arguments["output"] = output  # it writes nothing unless it is asked to
        with showing_progress():
            result = function(config, **arguments)
        show(result.summary, result.folder)
    raise typer.Exit(0 if result.passed else 1)


@app.command()
def inspect(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Fields, one file for each member; observations; or both.")
    ],
    time: Annotated[str | None, typer.Option(help="The valid time to show, where there are several.")] = None,
    config: Annotated[bool, typer.Option("--config", help="Print the configuration alone.")] = False,
) -> None:
    """Say what is understood of files, and print a configuration to start from."""
    with reporting():
        with showing_progress():
            result = _imported("inspect")(files, time=time)
        if not config:
            show(result.summary, None)
        print(result.configuration, end="")


@app.command()
def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the packaged experiments, or print one."""
    with reporting():
        print(hybridvar.example(name), end="")
