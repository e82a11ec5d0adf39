"""The paper's check of convergence: one dataset, fitted from several starting values."""

import numpy as np
import pandas as pd

import tvsarma_torch as tv

from . import paper_figures as figures
from .common import Record, Study, chain_bands, diagnostics, pooled_bands
from .designs import DESIGNS, LENGTH

QUICK_LENGTH = 100


def model_of(name: str) -> tv.TVSARMA:
    return tv.TVSARMA(DESIGNS[name].order, DESIGNS[name].seasonal_order, mean="zero")


def _measure(fit: tv.Fit) -> Record:
    return {
        "paths": chain_bands(fit.coefficients),
        "pooled": pooled_bands(fit.coefficients),
        "errors": chain_bands(fit.draws["errors"]),
        "presample": chain_bands(fit.draws["presample_errors"]),
        "root_distance": fit.root_cancellation().numpy(),
    }


def from_starts(study: Study, name: str, start: str, values: list[float]) -> dict[str, Record]:
    """One chain, with its own random numbers, from each of the ``values`` of ``start``.

    The dataset is always simulated here, since the figure shows its true errors.
    """
    design, model = DESIGNS[name], model_of(name)
    length = QUICK_LENGTH if study.quick else LENGTH
    y, errors = (part[0].numpy() for part in design.simulate(1, length))
    options = {"chains": len(values), "start": tv.Start(**{start: [[v] for v in values]})}
    records = {
        sampler: study.fit(f"{name}-starts", model, y, sampler, _measure, **options)
        for sampler in study.samplers
    }
    truth = design.coefficients(length).numpy()
    title = f"{design.title}: {len(values)} runs from different starts"
    figure = figures.repeated_runs(title, model.coefficient_names, truth, errors, records)
    figures.save(figure, study.folder, f"{name}_starts")
    rows = {
        sampler: diagnostics(record).iloc[0].to_dict()
        | {
            "median_gap_mean": np.ptp(record["paths"][:, 0], axis=0).mean(),
            "median_gap_max": np.ptp(record["paths"][:, 0], axis=0).max(),
            "error_rmse": np.sqrt(np.mean((record["errors"][:, 0] - errors) ** 2)),
        }
        for sampler, record in records.items()
    }
    study.table(f"{name}_starts", f"{title} (gap: between the runs' medians)", pd.DataFrame(rows))
    return records
