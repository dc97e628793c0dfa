"""Recessions from monthly indicators, as in Chauvet and Piger (2008): in hindsight, and as the data arrived."""

import numpy as np
import pandas as pd

import jaxms
from experiments.cases import read
from experiments.common import arguments, save, show, verdict

EPISODES = {"2008": ("2007-12", "2009-10", 2), "2020": ("2020-03", "2020-08", 1)}  # vintages: first, last and step


def indicators(folder, name="us_coincident_monthly.csv"):
    return 100 * np.log(read(folder, name)).diff()["1967":]


def recessions(folder, index):
    """The NBER has dated none since the file ends."""
    return read(folder, "nber_recession_monthly.csv")["recession"].reindex(index, fill_value=0)


def as_known(folder, vintage):
    """A vintage holds its last two years. Earlier months come from the last vintage that held them, or from 2020's."""
    rows = read(folder, "us_coincident_realtime.csv").query("vintage <= @vintage").drop(columns="vintage")
    rows = rows[~rows.index.duplicated(keep="last")].sort_index()
    earliest = indicators(folder, "us_coincident_vintage_2020_02.csv")
    return pd.concat([earliest[earliest.index < rows.index[0]], rows])


def in_hindsight(options):
    theirs, scores = read(options.data, "chauvet_piger_probabilities.csv"), {}
    samples = {"before COVID": ("us_coincident_vintage_2020_02.csv", "smoothed_pre_covid")}
    samples["through 2025"] = ("us_coincident_monthly.csv", "smoothed")
    for label, (name, column) in samples.items():
        fit = jaxms.sample(jaxms.BusinessCycle(), indicators(options.data, name), chains=options.chains)
        verdict(fit)
        both = pd.DataFrame({"jaxms": fit.regime_probabilities()["recession"], "Chauvet and Piger": theirs[column]})
        both = both.reindex(fit.y.index)
        scores[label] = both.sub(recessions(options.data, both.index), axis=0).pow(2).mean()
    show("Brier scores against the NBER's months", scores)
    show("Recessions", fit.spells().query("regime == 'recession'"))
    print(fit.nowcast())
    save(fit.plot.regimes(chronology=recessions(options.data, fit.y.index)), options.out, "coincident_regimes")


def in_real_time(options, first, last, step):
    """One fit to the months that none of these vintages revises, and an update with the rest of each."""
    rows, settled = {}, as_known(options.data, first).iloc[:-24]
    fit = jaxms.sample(jaxms.BusinessCycle(), settled, chains=options.chains)
    verdict(fit)
    for vintage in pd.period_range(first, last, freq="M")[::step].astype(str):
        update = fit.update(as_known(options.data, vintage).iloc[len(settled) :], draws=2048)
        chances = update.regime_probabilities["recession"]
        rows[vintage] = (f"{chances.index[-1]:%Y-%m}", chances.iloc[-1], round(update.effective_draws.iloc[-1]))
    return pd.DataFrame.from_dict(rows, "index", columns=["latest month", "recession", "effective draws"])


def main():
    options = arguments(__doc__)
    in_hindsight(options)
    for name, vintages in EPISODES.items():
        show(f"{name} by vintage", in_real_time(options, *vintages))


if __name__ == "__main__":
    main()
