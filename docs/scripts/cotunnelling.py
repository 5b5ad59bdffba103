"""`make cotunnelling`: runs the examples of docs/cotunnelling.md, which draw its picture."""

import os
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent

if __name__ == "__main__":
    page = (DOCS / "cotunnelling.md").read_text(encoding="utf-8")
    os.chdir(DOCS / "images")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)), {})
