"""What a report says of the models that its forecast pools."""

import pandas as pd

from .markup import Html, join, table, tag
from .study import Study


def _models(study: Study, row: int) -> pd.DataFrame:
    models = study.pooled_models
    return models[[name == study.names[row] for name in models["unique_id"]]]


def in_brief(study: Study) -> str:
    """A sentence to follow the model's name, if the forecast is not that model's alone."""
    models = study.pooled_models
    if models.empty:
        return ""
    share = models["weight"][models["kind"] != "static"].median()
    where = " in the median series" * study.is_panel
    return (
        f" The forecast pools it with static models, and gives it {share:.0%} of the weight{where}."
    )


def weights(study: Study, row: int) -> Html:
    if (models := _models(study, row)).empty:
        return Html("")
    rows = [
        [own.model + " (the model of this report)" * (own.kind == "sampled"), f"{own.weight:.0%}"]
        for own in models.itertuples()
    ]
    key = (
        "Each quantile of the forecast is a weighted mean of these models' quantiles. Those that "
        "have lately predicted well weigh most. All but the first have constant coefficients."
    )
    return join(tag("p", key), table(["pooled model", "weight"], rows, (1,)))
