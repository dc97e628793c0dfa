"""A few US series. They are works of the US government, in the public domain, taken from statsmodels and arch."""

import importlib.resources

import pandas as pd

__all__ = ["gnp_growth", "macro", "oil_price", "tbill_rate"]


def _read(name: str) -> pd.DataFrame:
    with (importlib.resources.files(__name__) / name).open() as file:
        table = pd.read_csv(file, index_col="quarter")
    return table.set_axis(pd.PeriodIndex(table.index, freq="Q"))


def gnp_growth() -> pd.Series:
    """100 Δ ln of real GNP (Bureau of Economic Analysis), 1951Q2 to 1984Q4: the 135 values of Hamilton (1989).

    Returns:
        A quarterly Series.

    Example:
        >>> len(jaxms.datasets.gnp_growth())
        135
    """
    return _read("gnp.csv")["gnp_growth"]


def macro() -> pd.DataFrame:
    """1959Q1 to 2009Q3, as statsmodels' `macrodata` has them from FRED and the Bureau of Labor Statistics.

    - `real_gdp`: billions of chained 2005 dollars. Bureau of Economic Analysis.
    - `cpi`: all urban consumers, 1982-84 = 100, at the end of the quarter. Bureau of Labor Statistics.
    - `tbill_rate`: three-month Treasury bills, % a year. Federal Reserve Board.
    - `unemployment`: % of the labour force. Bureau of Labor Statistics.

    Returns:
        A quarterly DataFrame.

    Example:
        >>> jaxms.datasets.macro().shape
        (203, 4)
    """
    return _read("macro.csv")


def tbill_rate() -> pd.Series:
    """The three-month Treasury bill rate from `macro`, in % a year.

    Returns:
        A quarterly Series.

    Example:
        >>> print(jaxms.datasets.tbill_rate().idxmax())
        1981Q2
    """
    return macro()["tbill_rate"]


def oil_price() -> pd.Series:
    """West Texas Intermediate, in dollars a barrel, on trading days from 2007 to 2018.

    From the Energy Information Administration, as the arch package has it from FRED.

    Returns:
        A daily Series.

    Example:
        >>> print(jaxms.datasets.oil_price().idxmax().year)
        2008
    """
    with (importlib.resources.files(__name__) / "oil.csv").open() as file:
        return pd.read_csv(file, index_col="date", parse_dates=True)["oil_price"]
