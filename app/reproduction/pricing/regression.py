"""The regressions of Tables 7-10."""

import warnings

import numpy as np
import pandas as pd

from roadopt.reproduction.comparison import Terms, compare, printed
from roadopt.reproduction.parts import Part
from roadopt.reproduction.pricing.design import LOST


def fit(rows: pd.DataFrame, response: str, terms: list[str], logistic: bool = False) -> pd.DataFrame | str:
    """The estimates by term, or why there are none. A term is a product of columns, as in `lines:levels`.

    Terms with a factor that does not vary, as in a slice, cannot be estimated and stay blank.
    """
    from statsmodels.api import OLS, Logit
    from statsmodels.tools.sm_exceptions import ModelWarning

    rows = rows.dropna(subset=response)
    factors = {term: [] if term == "Intercept" else term.split(":") for term in terms}
    varied = {term: names for term, names in factors.items() if (rows[names].nunique() > 1).all()}
    design = pd.DataFrame({term: rows[names].astype(float).prod(axis=1) for term, names in varied.items()})
    scale, observed = design.abs().max(), rows[response].astype(float)
    if len(rows) <= len(varied) or np.linalg.matrix_rank(design / scale) < len(varied):
        return f"{len(rows)} instances are too few for its terms"
    if np.ptp(observed) == 0:
        return f"all {len(rows)} instances have the same response, {observed.iloc[0]:g}"
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            model = Logit(observed, design / scale).fit(disp=False) if logistic else OLS(observed, design / scale).fit()
        except (ModelWarning, np.linalg.LinAlgError):
            return f"the terms separate the outcomes of the {len(rows)} instances, so no finite estimate fits best"
    table = pd.DataFrame(
        {"estimate": model.params / scale, "standard_error": model.bse / scale, "p_value": model.pvalues}
    )
    return table.reindex(terms).rename_axis("term").reset_index()


def regression(number: int, caption: str, rows: pd.DataFrame, response: str, logistic: bool = False) -> Part:
    """One of the paper's tables, with its terms."""
    paper = printed(f"pricing-table-{number}")
    table = fit(rows, response, paper["term"].tolist(), logistic)
    if isinstance(table, str):
        remark, table = f"It cannot be estimated: {table}.", paper[["term"]].reindex(columns=paper.columns)
    else:
        remark = f"There are {rows[response].count():,} instances."
    return compare(f"table-{number}", f"Table {number}. {caption} {remark}", table, paper, ["term"], Terms({"*": LOST}))
