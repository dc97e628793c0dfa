"""Hamilton's model of the US business cycle: what `make demo` runs."""

from pathlib import Path

import jaxms

fit = jaxms.sample(jaxms.HamiltonAR(lags=4), jaxms.datasets.gnp_growth())
print(fit, fit.diagnose(), fit.spells().query("regime == 0"), sep="\n\n")

Path("results").mkdir(exist_ok=True)
fit.report("results/demo.html")
print("\nThe report is in results/demo.html.")
