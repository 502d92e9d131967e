"""The scorecard: the default beside the naive fit, regression calibration and the textbook model.

Each cell shows the gain over the naive fit, and the worst study's gain in brackets. The last column
names every rival that beats the default. Coverage has its own table, which is from fresh samples.
"""

from __future__ import annotations

import pandas as pd

from benchmarks.scorecard import fresh, picture, scores
from benchmarks.scorecard.methods import METHODS
from benchmarks.scorecard.trials import ROWS
from benchmarks.shared.runner import Study


def main() -> None:
    study = Study.from_arguments(__doc__)
    tasks = [
        {"row": name, "study": each, "draw": draw, "method": method}
        for name, row in ROWS.items()
        for each in (row.studies[-1:] if study.quick else row.studies)
        for draw in study.replicates(row.draws)
        for method in METHODS
    ]
    lines = [task for task in tasks if task["draw"] < ROWS[task["row"]].lines]
    fits = [study.run(scores.of_the_response, tasks), study.run(scores.of_a_line, lines)]
    studies = scores.by_study(pd.concat(fits))
    cells = scores.by_cell(studies)
    study.publish("scorecard_studies", studies, show=False)
    study.publish("scorecard_cells", cells, show=False)
    study.publish("scorecard", scores.card(cells))
    study.publish("fresh_samples", coverage := fresh.table(study))
    picture.draw(cells, coverage, study.results / "scorecard.png")


if __name__ == "__main__":
    main()
