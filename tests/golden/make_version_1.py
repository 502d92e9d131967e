"""How the version 1 files were made. They stand for users' files, so never make them again."""

import json
from pathlib import Path

import numpy as np
from scipy import stats  # noqa: F401  (a formula uses it)

import osmee
from tests.simulate import noisy

MODELS = {
    "designs": (
        "y ~ g + center(z) + me(w, replicates=[w2], k=5, x_dist='flexible')"
        " + me(u, truth=v, bs='linear')",
        "poisson",
    ),
    "levels": ("y ~ me(w, 0.6, k=5, by=g, x_dist=stats.norm()) + s(z, k=4) + re(id)", "ordinal"),
}

if __name__ == "__main__":
    from osmee._records import CLASSES  # as it was at commit 8750f62

    folder, rng = Path(__file__).parent, np.random.default_rng(1)
    expected = {
        "records": {name: sorted(cls.__dataclass_fields__) for name, cls in CLASSES.items()}
    }
    for name, (formula, family) in MODELS.items():
        data = noisy(120, family).assign(
            g=np.resize(["a", "b"], 120), id=np.arange(120) // 6, z=rng.random(120)
        )
        data = data.assign(w2=rng.normal(data.x, 0.6), u=rng.normal(data.v, 0.5), v=data.v[:40])
        results = osmee.gam(formula, data, family).fit()
        results = results.bootstrap(10) if name == "designs" else results
        results.save(folder / f"v1_{name}.osmee")
        values = results.params, results.bse, results.predict().head(), results.fittedvalues.head()
        expected[name] = dict(
            zip(
                ["params", "bse", "true", "observed"],
                (v.to_numpy().tolist() for v in values),
                strict=True,
            )
        )
    (folder / "v1.json").write_text(json.dumps(expected) + "\n")
