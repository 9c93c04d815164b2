"""Run the manual's pages, by default all that show a plot, and save their plots under the names that they link to."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
IMAGE = re.compile(r"^!\[.*\]\((images/.*)\)$", re.MULTILINE)

if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for page in [DOCS / name for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        text = page.read_text("utf-8")
        if not IMAGE.search(text):
            continue
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            exec("\n".join(CODE.findall(text)), {"__name__": "__main__"})
        for number, image in zip(pyplot.get_fignums(), IMAGE.findall(text), strict=True):
            pyplot.figure(number).savefig(DOCS / image, dpi=90)
        pyplot.close("all")
