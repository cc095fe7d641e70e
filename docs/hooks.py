"""Builds the site from files that also read well in the repository."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    readme = readme.replace("](notebooks)", "](notebooks/1_quick_start.ipynb)")
    files.append(File.generated(config, "index.md", content=readme))
    for path in ROOT.glob("notebooks/*.*"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Formulas become MathML, which browsers draw without fetching a script."""
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return re.sub(r"\$\$(.+?)\$\$", lambda m: convert(m[1], display="block"), markdown, flags=re.S)
