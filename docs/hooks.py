"""For MkDocs: the README as the first page, and equations as MathML, which needs no script and no network."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    def as_mathml(match):
        return f"<div>{convert(match[1], display='block')}</div>"

    return re.sub(r"(?ms)^\$\$\n(.*?)\n\$\$$", as_mathml, markdown.replace("](../notebooks/", "](notebooks/"))
