"""Redraw docs/readme.png by running the README's own example."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
readme = (HERE.parent / "README.md").read_text(encoding="utf-8")
exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], {})
plt.savefig(HERE / "readme.png", dpi=110, metadata={"Software": None})
