"""A Sphinx extension that dresses the notebooks for the web.

The notebooks hold plain Markdown, so that JupyterLab shows them as they are. Cell tags say what
is an exercise, a solution, or a note for those who run the notebook.
"""

import itertools
import json
import os
from typing import Any

from sphinx.application import Sphinx

WRAPPERS = {
    "exercise": ('<div class="exercise">', "</div>"),
    "solution": ('<details class="solution"><summary>Solution</summary>', "</details>"),
    "needs": ('<div class="needs">', "</div>"),
}


def wrap_cells(app: Sphinx, docname: str, source: list[str]) -> None:
    """Put each run of cells with one of the tags inside that tag's HTML element."""
    if not str(app.env.doc2path(docname)).endswith(".ipynb"):
        return
    notebook = json.loads(source[0])
    cells = []
    for tag, run in itertools.groupby(notebook["cells"], _wrapper_tag):
        inside = list(run)
        if tag:
            opening, closing = WRAPPERS[tag]
            first, last = inside[0]["id"], inside[-1]["id"]
            inside = [_html(opening, f"{first}-a"), *inside, _html(closing, f"{last}-z")]
        cells += inside
    source[0] = json.dumps(notebook | {"cells": cells})


def _wrapper_tag(cell: dict[str, Any]) -> str | None:
    return next((tag for tag in cell["metadata"].get("tags", []) if tag in WRAPPERS), None)


def _html(text: str, cell_id: str) -> dict[str, Any]:
    return {"cell_type": "markdown", "id": cell_id, "metadata": {}, "source": text}


def setup(app: Sphinx) -> dict[str, bool]:
    os.environ["QLIB_STATIC"] = "1"
    if (os.cpu_count() or 1) > 1:
        # Two chapters run at once, each on one core.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        app.parallel = 2
    app.connect("source-read", wrap_cells)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
