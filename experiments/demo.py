"""US recessions, dated from the growth of GNP: what `make demo` runs."""

from pathlib import Path

import jaxms

fit = jaxms.sample(jaxms.BusinessCycle(), jaxms.datasets.gnp_growth())
print(fit, fit.diagnose(), fit.spells().query("regime == 'recession'"), sep="\n\n")

Path("results").mkdir(exist_ok=True)
fit.report("results/demo.html")
print("\nThe report is in results/demo.html.")
