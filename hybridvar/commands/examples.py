"""List and show the packaged experiments."""

from pathlib import Path

from hybridvar.errors import InputError, suggest


def _example_files() -> dict[str, Path]:
    """Return the packaged configurations, and then the scripts, by name.

    A name has no suffix, except that of a script which shares its name with a configuration.
    """
    package = Path(__file__).parents[1]
    # A wheel carries the folder inside the package; a checkout has it alongside.
    folder = next(folder for folder in (package / "experiments", package.parent / "experiments") if folder.is_dir())
    files = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    for script in sorted(folder.glob("*.py")):
        name = script.name if script.with_suffix(".yaml").exists() else script.stem
        files[name] = script
    return files


def _listing(files: dict[str, Path]) -> str:
    """Return a line for each example, with its name and the title from its first line."""
    width = max(map(len, files), default=0)
    lines = []
    for name, path in files.items():
        title = path.read_text("utf-8").splitlines()[0].strip('#" ')
        lines.append(f"{name:<{width}}  {title}\n")
    return "".join(lines)


def example(name: str | None = None) -> str:
    """Return the text of a packaged experiment or script; without a name, the list of them."""
    files = _example_files()
    if name is None:
        return _listing(files)
    key = name if name in files else name.removesuffix(".yaml").removesuffix(".py")
    if key not in files:
        raise InputError(f"there is no example '{name}'. {suggest(key, files)}")
    return files[key].read_text("utf-8")
